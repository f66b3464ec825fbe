"""transformers models on several ranks, against the stock model."""

import copy
from functools import partial
from unittest import mock

import dcp_attn
import models
import peft
import pytest
import torch
import torch.distributed as dist
import transformers
import vision_models
from models import GQA
from plain import assert_close
from ranks import on_ranks
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from hf.support import (
    POOLED,
    TEXT_FAMILIES,
    assert_as_stock,
    assert_loader_as_stock,
    build,
    gradients,
    in_chunks,
    mixed,
    own_rows,
    padded,
    parallelize,
    text,
    with_lora,
)

pytestmark = [on_ranks(2, 4), pytest.mark.quick]


def test_padding_on_either_side_is_dropped():
    for left in (False, True):
        model, reference = mixed()
        assert_as_stock(model, reference, padded(own_rows(), left))
        stats = dcp_attn.hf.stats(model)
        assert stats["tokens_real"] == 111 + 18 * (dist.get_world_size() - 1) < stats["tokens_given"]


def test_padding_that_the_loss_reads_or_a_window_counts_is_kept():
    batch = padded(own_rows())
    batch["attention_mask"][0, 2:4] = 0
    batch["labels"] = batch["input_ids"]
    assert_as_stock(*mixed(), batch)


def test_packed_rows_stay_apart():
    rows = own_rows()
    ids, positions = (
        torch.tensor([[x for row in rows for x in each(row)]]) for each in (list, lambda r: range(len(r)))
    )
    assert_as_stock(*mixed(), {"input_ids": ids, "position_ids": positions, "labels": ids})


def test_a_rank_may_have_no_tokens():
    for shape, few_logits in (((0, 7), 0), ((1, 0), 1 << 22)):
        model, reference = mixed()
        batch = padded([text(1 + shape[1], 0), text(2, 1)])
        empty = dict.fromkeys(batch, torch.zeros(shape, dtype=torch.int64))
        with mock.patch("dcp_attn.hf._pool.results.FEW_LOGITS", few_logits):
            loss = model(**empty if dist.get_rank() else batch).loss
        loss.backward()
        wanted = reference(**batch).loss * (dist.get_rank() == 0)
        wanted.backward()
        assert_close(loss, wanted, 1e-4)
        assert_close(gradients(model), gradients(reference), 1e-4)


def test_nested_prefixes_are_computed_once_with_each_rows_own_labels():
    rank, ranks = dist.get_rank(), dist.get_world_size()
    system, question = text(20, 1), [2 + rank // 2, *text(14, 2)]
    batch = padded([[*system, *question, 2 + 2 * rank + i, *text(8 + i, rank)] for i in range(2)])
    batch["labels"][1, : 25 + rank] = -100
    model, reference = mixed()
    assert_as_stock(model, reference, batch)
    assert dcp_attn.hf.stats(model)["tokens_computed"] == 20 + 15 * (ranks // 2) + 19 * ranks


def test_rows_are_not_shared_at_other_positions_or_with_dropout():
    same = padded([text(30, 0)] * 2)
    model, reference = models.make("gpt2")
    positions = torch.arange(30) + torch.tensor([[0], [1 + dist.get_rank()]])
    assert_as_stock(parallelize(model), reference, same | {"position_ids": positions})
    assert dcp_attn.hf.stats(model)["tokens_computed"] == 30 * (1 + dist.get_world_size())
    model = parallelize(models.make("gpt2", resid_pdrop=0.1)[0])
    for training, rows in ((True, 2 * dist.get_world_size()), (False, 1)):
        model.train(training)(**same)
        assert dcp_attn.hf.stats(model)["tokens_computed"] == 30 * rows


def test_embeddings_get_their_own_gradients():
    model, reference = mixed()
    embeddings = torch.randn(1, 9, 32).repeat(2, 1, 1).requires_grad_()
    labels = torch.tensor([text(9, dist.get_rank()), text(9, 77)])
    losses = (each(inputs_embeds=embeddings, labels=labels).loss for each in (model, reference))
    assert_close(*(torch.autograd.grad(loss, embeddings)[0] for loss in losses), 1e-4)


@in_chunks
def test_the_loss_in_chunks_is_the_stock_loss():
    capped = models.make("gemma2", final_logit_softcapping=2.0)
    scaled = build("granite", GQA | {"logits_scaling": 3.0})
    for model, reference in (mixed(), capped, scaled):
        batch = padded(own_rows()) | {"num_items_in_batch": torch.tensor(50)}
        assert_as_stock(parallelize(model), reference, batch)
        assert type(model(**batch).logits).__name__ == "LazyLogits"


def test_a_balance_loss_is_each_ranks_own():
    model, reference = build(
        "mixtral", GQA | {"num_local_experts": 4, "output_router_logits": True, "router_aux_loss_coef": 0.5}
    )
    with in_chunks:
        assert_as_stock(parallelize(model), reference, padded(own_rows()))


def test_the_loaders_balance_loss_is_the_batchs():
    model, reference = build(
        "mixtral", GQA | {"num_local_experts": 4, "output_router_logits": True, "router_aux_loss_coef": 0.5}
    )
    rows = [text(length, length) for length in (70, 9, 21)]
    assert_loader_as_stock(model, reference, [{"input_ids": row} for row in rows], padded(rows))


@in_chunks
def test_ddp_with_lora_and_checkpointing():
    for reentrant in (False, True):
        model, reference = map(with_lora, mixed())
        model.activation_checkpointing_enable({"use_reentrant": reentrant})
        wrapped = DistributedDataParallel(model)
        assert_as_stock(wrapped, reference, padded(own_rows()))


def test_checkpointed_batches_in_flight_keep_their_own_plans():
    for reentrant in (False, True):
        model, reference = mixed()
        model.activation_checkpointing_enable({"use_reentrant": reentrant})
        assert_as_stock(model, reference, padded(own_rows()), padded([row[::-1] for row in own_rows()[:2]]))


@in_chunks
def test_fsdp_before_or_after():
    for is_first in (False, True):
        model, reference = models.make("qwen3")
        if is_first:
            parallelize(model)
        model.model.layers[0] = checkpoint_wrapper(model.model.layers[0])
        for part in (*model.model.layers, *[model.lm_head] * is_first, model):
            fully_shard(part, reshard_after_forward=True)
        assert_as_stock(parallelize(model), reference, padded(own_rows()))


@in_chunks
def test_logits_that_are_read_late_train_under_fsdp():
    batch = padded(own_rows())
    adapter = peft.LoraConfig(r=2, target_modules=["lm_head", "q_proj"], init_lora_weights=False)
    for is_adapted, has_loss in ((False, False), (False, True), (True, True)):
        model, reference = mixed()
        for each in (model, reference)[: 2 * is_adapted]:
            torch.manual_seed(1)
            peft.inject_adapter_in_model(adapter, each)
        for part in (*model.model.layers, *[model.lm_head] * has_loss, model):
            fully_shard(part, reshard_after_forward=True)
        outputs = model(**batch), reference(**batch)
        assert type(outputs[0].logits).__name__ == "LazyLogits"
        for output in outputs:
            term = output.logits[batch["attention_mask"].bool()].square().mean()
            (term + output.loss if has_loss else term).backward()
        assert_close(gradients(model), gradients(reference), 1e-4)


def test_a_model_on_the_meta_device_is_proved_at_its_first_call():
    _, reference = models.make("gpt2")
    with torch.device("meta"):
        model = parallelize(type(reference)(copy.deepcopy(reference.config)))
    model.to_empty(device="cpu").load_state_dict(reference.state_dict())
    model.tie_weights()
    assert_as_stock(model, reference, padded(own_rows()))


@on_ranks(2)  # every rank compiles for itself, which takes long
@in_chunks
def test_compiled_models_match():
    model, reference = mixed()
    batches = padded(own_rows()), padded([row[1:] + row for row in own_rows()])
    assert_as_stock(torch.compile(model, backend="aot_eager", dynamic=True), reference, *batches)


def test_a_reference_model_reuses_the_plan():
    model, _ = mixed()
    frozen, batch = copy.deepcopy(model), padded([text(37 + dist.get_rank(), 5)])
    loss = model(**batch).loss
    with torch.no_grad():
        assert_close(frozen(**batch).loss, loss)
    assert [dcp_attn.hf.stats(each)["plan_reused"] for each in (model, frozen)] == [0, 1]


def test_one_rank_may_generate_alone():
    model, reference = mixed()
    for use_cache in (True, False)[: 2 * (dist.get_rank() == 1)]:
        options = {"inputs": torch.tensor([text(9, 0)]), "max_new_tokens": 4, "use_cache": use_cache}
        assert model.generate(**options).equal(reference.generate(**options))
    assert_as_stock(model, reference, padded(own_rows()))


def test_a_bad_call_fails_on_every_rank():
    (model, reference), odd, batch = mixed(), dist.get_rank() == 1, padded(own_rows())
    with pytest.raises(ValueError, match="attention_mask must be"):
        model(**batch | ({"attention_mask": batch["attention_mask"][:, 1:]} if odd else {}))
    with pytest.raises(ValueError, match="cannot move encoder_hidden_states"):
        model(**batch, encoder_hidden_states=torch.zeros(2, 3, 32) if odd else None)
    with (
        pytest.raises(ValueError, match="gradients is True on rank 0 and False on rank 1"),
        torch.set_grad_enabled(not odd),
    ):
        model(**batch)
    adapted = with_lora(copy.deepcopy(model))
    if odd:
        adapted.base_model.disable_adapter_layers()
    with pytest.raises(ValueError, match="adapters is"):
        adapted(**batch)
    assert_as_stock(model, reference, batch)


def test_a_rank_that_skips_a_call_times_the_others_out():
    group = dist.new_group()
    model, batch = parallelize(models.make("llama")[0], group=group, timeout=3), padded(own_rows())
    dist.barrier()
    model(**batch)
    if dist.get_rank() != 1:
        with pytest.raises(dcp_attn.DCPError, match="a call of the model"):
            model(**batch)


@pytest.mark.parametrize("family", TEXT_FAMILIES)
def test_a_text_family_matches(family):
    kind, settings, head = (*TEXT_FAMILIES[family], transformers.AutoModelForCausalLM)[:3]

    def labelled(rows):
        return padded(rows) | ({"labels": torch.tensor([row[0] % 2 for row in rows])} if head is POOLED else {})

    model, reference = build(kind, settings, head)
    assert_as_stock(parallelize(model), reference, labelled(own_rows()))
    rows = [text(length, length) for length in (90, 5, 22, 13)]
    samples = [{"input_ids": row, "labels": row[0] % 2 if head is POOLED else row} for row in rows]
    assert_loader_as_stock(*build(kind, settings, head), samples, labelled(rows))


@pytest.mark.parametrize("family", vision_models.CONFIGS)
def test_a_vision_family_matches(family):
    """The first two rows differ only after the image, and the third in its image. The last rank has none."""
    rank, make = dist.get_rank(), partial(vision_models.sample, family, text(6, 0))
    samples = [make([2, *text(70, 1)], 0), make([3, *text(4, 1)], 0), make([2, *text(7, 1)], 1), make(text(9, 3), None)]
    own = samples[:3] if rank == 0 else samples[3:] if rank == dist.get_world_size() - 1 else samples[1:2]
    model, reference = vision_models.make(family)
    assert_as_stock(parallelize(model), reference, vision_models.collate(own))
    again = (17 + 5) * (dist.get_world_size() > 2)  # a batch of another size may round an image's features otherwise
    assert dcp_attn.hf.stats(model)["tokens_computed"] <= 6 + (17 + 71 + 5) + (17 + 8) + 9 + again
    assert_loader_as_stock(*vision_models.make(family), samples, vision_models.collate(samples))
