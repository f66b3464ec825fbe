"""transformers models on each rank of a torchrun job, against the stock model. A case prints its name if it passes."""

import copy
import sys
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
from cases import run_cases
from models import GQA, MIXED, SLOW, SMALL
from plain import assert_close
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

CASES = {}
in_chunks = mock.patch("dcp_attn.hf._loss._FEW_LOGITS", 0)


def case(function):
    CASES[function.__name__] = function
    return function


def parallelize(model, **options):
    return dcp_attn.hf.parallelize(model, profile=SLOW, **options)


def text(length, seed):
    return torch.randint(2, 60, (length,), generator=torch.Generator().manual_seed(seed)).tolist()


def own_rows():
    """One long document on rank 0, among short ones."""
    rank = dist.get_rank()
    return [text(length, 10 * rank + i) for i, length in enumerate([5, 13] if rank else [90, 1, 20])]


def padded(rows, left=False):
    side = "left" if left else "right"
    pad = partial(torch.nn.utils.rnn.pad_sequence, batch_first=True, padding_side=side)
    rows = [torch.tensor(row) for row in rows]
    mask = pad([torch.ones_like(row) for row in rows])
    return {"input_ids": pad(rows), "attention_mask": mask, "labels": pad(rows, padding_value=-100)}


def gradients(model):
    """The mean over the ranks."""
    parts = []
    for p in (p for p in model.parameters() if p.requires_grad):
        gradient = torch.zeros_like(p) if p.grad is None else p.grad.clone()
        if hasattr(gradient, "full_tensor"):
            gradient = gradient.full_tensor() * dist.get_world_size()
        else:
            dist.all_reduce(gradient)
        parts.append(gradient.flatten() / dist.get_world_size())
    return torch.cat(parts)


def assert_as_stock(model, reference, *batches):
    """All batches are in flight at once."""
    outputs = [[each(**batch, use_cache=False) for batch in batches] for each in (model, reference)]
    for got, wanted, batch in zip(*outputs, batches, strict=True):
        real = batch["attention_mask"].bool() if "attention_mask" in batch and wanted.logits.dim() == 3 else ...
        assert_close(got.loss, wanted.loss, 1e-4)
        assert_close(got.logits[real], wanted.logits[real], 1e-4)
    for each in outputs:
        sum(output.loss for output in each).backward()
    assert_close(gradients(model), gradients(reference), 1e-4)
    assert dcp_attn.hf.stats(model)["token_imbalance"] < 1.05


def mixed(**changes):
    """With window and full layers."""
    model, reference = models.make("qwen3", **changes)
    for each in (model, reference):
        each.set_attn_implementation("sdpa")
    return parallelize(model), reference


@case
def padding_on_either_side_is_dropped():
    for left in (False, True):
        model, reference = mixed()
        assert_as_stock(model, reference, padded(own_rows(), left))
        stats = dcp_attn.hf.stats(model)
        assert stats["tokens_real"] == 111 + 18 * (dist.get_world_size() - 1) < stats["tokens_given"]


@case
def padding_that_the_loss_reads_or_a_window_counts_is_kept():
    batch = padded(own_rows())
    batch["attention_mask"][0, 2:4] = 0
    batch["labels"] = batch["input_ids"]
    assert_as_stock(*mixed(), batch)


@case
def packed_rows_stay_apart():
    rows = own_rows()
    ids, positions = (
        torch.tensor([[x for row in rows for x in each(row)]]) for each in (list, lambda r: range(len(r)))
    )
    assert_as_stock(*mixed(), {"input_ids": ids, "position_ids": positions, "labels": ids})


@case
def a_rank_may_have_no_tokens():
    for shape, few_logits in (((0, 7), 0), ((1, 0), 1 << 22)):
        model, reference = mixed()
        batch = padded([text(1 + shape[1], 0), text(2, 1)])
        empty = dict.fromkeys(batch, torch.zeros(shape, dtype=torch.int64))
        with mock.patch("dcp_attn.hf._loss._FEW_LOGITS", few_logits):
            loss = model(**empty if dist.get_rank() else batch).loss
        loss.backward()
        wanted = reference(**batch).loss * (dist.get_rank() == 0)
        wanted.backward()
        assert_close(loss, wanted, 1e-4)
        assert_close(gradients(model), gradients(reference), 1e-4)


@case
def nested_prefixes_are_computed_once_with_each_rows_own_labels():
    rank, ranks = dist.get_rank(), dist.get_world_size()
    system, question = text(20, 1), [2 + rank // 2, *text(14, 2)]
    batch = padded([[*system, *question, 2 + 2 * rank + i, *text(8 + i, rank)] for i in range(2)])
    batch["labels"][1, : 25 + rank] = -100
    model, reference = mixed()
    assert_as_stock(model, reference, batch)
    assert dcp_attn.hf.stats(model)["tokens_computed"] == 20 + 15 * (ranks // 2) + 19 * ranks


@case
def rows_are_not_shared_at_other_positions_or_with_dropout():
    same = padded([text(30, 0)] * 2)
    model, reference = models.make("gpt2")
    positions = torch.arange(30) + torch.tensor([[0], [1 + dist.get_rank()]])
    assert_as_stock(parallelize(model), reference, same | {"position_ids": positions})
    assert dcp_attn.hf.stats(model)["tokens_computed"] == 30 * (1 + dist.get_world_size())
    model = parallelize(models.make("gpt2", resid_pdrop=0.1)[0])
    for training, rows in ((True, 2 * dist.get_world_size()), (False, 1)):
        model.train(training)(**same)
        assert dcp_attn.hf.stats(model)["tokens_computed"] == 30 * rows


@case
def embeddings_get_their_own_gradients():
    model, reference = mixed()
    embeddings = torch.randn(1, 9, 32).repeat(2, 1, 1).requires_grad_()
    labels = torch.tensor([text(9, dist.get_rank()), text(9, 77)])
    losses = (each(inputs_embeds=embeddings, labels=labels).loss for each in (model, reference))
    assert_close(*(torch.autograd.grad(loss, embeddings)[0] for loss in losses), 1e-4)


@case
@in_chunks
def the_loss_in_chunks_is_the_stock_loss():
    capped = models.make("gemma2", final_logit_softcapping=2.0)
    scaled = build("granite", GQA | {"logits_scaling": 3.0})
    for model, reference in (mixed(), capped, scaled):
        batch = padded(own_rows()) | {"num_items_in_batch": torch.tensor(50)}
        assert_as_stock(parallelize(model), reference, batch)
        assert type(model(**batch).logits).__name__ == "LazyLogits"


@case
def a_balance_loss_is_each_ranks_own():
    model, reference = build(
        "mixtral", GQA | {"num_local_experts": 4, "output_router_logits": True, "router_aux_loss_coef": 0.5}
    )
    with in_chunks:
        assert_as_stock(parallelize(model), reference, padded(own_rows()))


@case
def the_loaders_balance_loss_is_the_batchs():
    model, reference = build(
        "mixtral", GQA | {"num_local_experts": 4, "output_router_logits": True, "router_aux_loss_coef": 0.5}
    )
    rows = [text(length, length) for length in (70, 9, 21)]
    assert_loader_as_stock(model, reference, [{"input_ids": row} for row in rows], padded(rows))


def with_lora(model):
    torch.manual_seed(1)
    return peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False))


@case
@in_chunks
def ddp_with_lora_and_checkpointing():
    for reentrant in (False, True):
        model, reference = map(with_lora, mixed())
        model.activation_checkpointing_enable({"use_reentrant": reentrant})
        wrapped = DistributedDataParallel(model)
        assert_as_stock(wrapped, reference, padded(own_rows()))


@case
def checkpointed_batches_in_flight_keep_their_own_plans():
    for reentrant in (False, True):
        model, reference = mixed()
        model.activation_checkpointing_enable({"use_reentrant": reentrant})
        assert_as_stock(model, reference, padded(own_rows()), padded([row[::-1] for row in own_rows()[:2]]))


@case
@in_chunks
def fsdp_before_or_after():
    for is_first in (False, True):
        model, reference = models.make("qwen3")
        if is_first:
            parallelize(model)
        model.model.layers[0] = checkpoint_wrapper(model.model.layers[0])
        for part in (*model.model.layers, *[model.lm_head] * is_first, model):
            fully_shard(part, reshard_after_forward=True)
        assert_as_stock(parallelize(model), reference, padded(own_rows()))


@case
@in_chunks
def logits_that_are_read_late_train_under_fsdp():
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


@case
def a_model_on_the_meta_device_is_proved_at_its_first_call():
    _, reference = models.make("gpt2")
    with torch.device("meta"):
        model = parallelize(type(reference)(copy.deepcopy(reference.config)))
    model.to_empty(device="cpu").load_state_dict(reference.state_dict())
    model.tie_weights()
    assert_as_stock(model, reference, padded(own_rows()))


@case
@in_chunks
def compiled_models_match():
    model, reference = mixed()
    batches = padded(own_rows()), padded([row[1:] + row for row in own_rows()])
    assert_as_stock(torch.compile(model, backend="aot_eager", dynamic=True), reference, *batches)


@case
def a_reference_model_reuses_the_plan():
    model, _ = mixed()
    frozen, batch = copy.deepcopy(model), padded([text(37 + dist.get_rank(), 5)])
    loss = model(**batch).loss
    with torch.no_grad():
        assert_close(frozen(**batch).loss, loss)
    assert [dcp_attn.hf.stats(each)["plan_reused"] for each in (model, frozen)] == [0, 1]


@case
def one_rank_may_generate_alone():
    model, reference = mixed()
    for use_cache in (True, False)[: 2 * (dist.get_rank() == 1)]:
        options = {"inputs": torch.tensor([text(9, 0)]), "max_new_tokens": 4, "use_cache": use_cache}
        assert model.generate(**options).equal(reference.generate(**options))
    assert_as_stock(model, reference, padded(own_rows()))


@case
def a_bad_call_fails_on_every_rank():
    (model, reference), odd, batch = mixed(), dist.get_rank() == 1, padded(own_rows())
    with pytest.raises(ValueError, match="attention_mask must be"):
        model(**batch | ({"attention_mask": batch["attention_mask"][:, None, None]} if odd else {}))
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


@case
def a_rank_that_skips_a_call_times_the_others_out():
    group = dist.new_group()
    model, batch = parallelize(models.make("llama")[0], group=group, timeout=3), padded(own_rows())
    dist.barrier()
    model(**batch)
    if dist.get_rank() != 1:
        with pytest.raises(dcp_attn.DCPError, match="a call of the model"):
            model(**batch)


def build(kind, settings, head=transformers.AutoModelForCausalLM):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **copy.deepcopy(settings))
    model = head.from_config(config, attn_implementation="eager")
    for module in model.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0.0
    return model, copy.deepcopy(model)


def assert_loader_as_stock(model, reference, samples, batch):
    """`batch` has all the samples, for the stock model."""
    dcp_attn.hf.enable(model)
    inputs, plan = dcp_attn.shard_batch(samples, config=model.config, profile=SLOW)
    loss, wanted = model(**inputs, dcp_plan=plan).loss, reference(**batch, use_cache=False).loss
    for each in (loss, wanted):
        each.backward()
    mean = loss.detach() / dist.get_world_size()
    dist.all_reduce(mean)
    assert_close(mean, wanted, 1e-4)
    assert_close(gradients(model), gradients(reference), 1e-4)
    assert dcp_attn.hf.stats(model)["token_imbalance"] < 1.1


SHARED_KV = GQA | {
    "num_hidden_layers": 4,
    "num_kv_shared_layers": 2,
    "sliding_window": 12,
    "vocab_size_per_layer_input": 64,
}
SHARED_KV |= {"layer_types": MIXED["layer_types"] * 2, "hidden_size_per_layer_input": 8, "pad_token_id": 0}
LATENT = {"kv_lora_rank": 8, "q_lora_rank": 8, "qk_rope_head_dim": 4, "qk_nope_head_dim": 8, "v_head_dim": 6}
LLAMA4 = {"intermediate_size_mlp": 48, "moe_layers": [], "no_rope_layers": [1, 0], "floor_scale": 4, "attn_scale": 0.5}
ENCODER = SMALL | {"intermediate_size": 48, "pad_token_id": 0, "attention_probs_dropout_prob": 0.0}
MODERN = ENCODER | {"local_attention": 8, "layer_types": MIXED["layer_types"]}
MODERN |= dict.fromkeys(("bos_token_id", "eos_token_id", "cls_token_id", "sep_token_id"), 1)
MASKED, TOKENS = transformers.AutoModelForMaskedLM, transformers.AutoModelForTokenClassification
POOLED = transformers.AutoModelForSequenceClassification
TEXT_FAMILIES = {
    "Gemma 3n": ("gemma3n_text", SHARED_KV | {"activation_sparsity_pattern": [0.5, 0.0, 0.0, 0.0], "laurel_rank": 4}),
    "Gemma 4": ("gemma4_text", SHARED_KV | {"global_head_dim": 16}),
    "Llama 4": ("llama4_text", GQA | LLAMA4 | {"attention_chunk_size": 16}),
    "DeepSeek-V3": ("deepseek_v3", SMALL | LATENT | {"intermediate_size": 48, "num_key_value_heads": 4}),
    "RoBERTa decoder": ("roberta", ENCODER | {"is_decoder": True, "pad_token_id": 1}),
    "ModernBERT, masked": ("modernbert", MODERN, MASKED),
    "ModernBERT, sparse prediction": ("modernbert", MODERN | {"sparse_prediction": True}, MASKED),
    "ModernBERT, per token": ("modernbert", MODERN | {"num_labels": 64}, TOKENS),
    "ModernBERT, mean": ("modernbert", MODERN | {"classifier_pooling": "mean"}, POOLED),
    "BERT, masked": ("bert", ENCODER, MASKED),
    "BERT, first token": ("bert", ENCODER, POOLED),
    "Llama, last token": ("llama", GQA | {"pad_token_id": 0}, POOLED),
}


def text_family_matches(kind, settings, head=transformers.AutoModelForCausalLM):
    def labelled(rows):
        return padded(rows) | ({"labels": torch.tensor([row[0] % 2 for row in rows])} if head is POOLED else {})

    model, reference = build(kind, settings, head)
    assert_as_stock(parallelize(model), reference, labelled(own_rows()))
    rows = [text(length, length) for length in (90, 5, 22, 13)]
    samples = [{"input_ids": row, "labels": row[0] % 2 if head is POOLED else row} for row in rows]
    assert_loader_as_stock(*build(kind, settings, head), samples, labelled(rows))


def vision_family_matches(family):
    """The first two rows differ only after the image, and the third in its image. The last rank has none."""
    rank, make = dist.get_rank(), partial(vision_models.sample, family, text(6, 0))
    samples = [make([2, *text(70, 1)], 0), make([3, *text(4, 1)], 0), make([2, *text(7, 1)], 1), make(text(9, 3), None)]
    own = samples[:3] if rank == 0 else samples[3:] if rank == dist.get_world_size() - 1 else samples[1:2]
    model, reference = vision_models.make(family)
    assert_as_stock(parallelize(model), reference, vision_models.collate(own))
    again = (17 + 5) * (dist.get_world_size() > 2)  # a batch of another size may round an image's features otherwise
    assert dcp_attn.hf.stats(model)["tokens_computed"] <= 6 + (17 + 71 + 5) + (17 + 8) + 9 + again
    assert_loader_as_stock(*vision_models.make(family), samples, vision_models.collate(samples))


CASES |= {name: partial(text_family_matches, *family) for name, family in TEXT_FAMILIES.items()}
CASES |= {family: partial(vision_family_matches, family) for family in vision_models.CONFIGS}

if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    run_cases(CASES, sys.argv[1:])
