"""With default settings, `parallelize` gives the stock result or refuses by name. Each test is one kind of input."""

import copy
import os
from functools import partial

import dcp_attn
import pytest
import torch
import torch.distributed as dist
import transformers
from models import GQA, SMALL
from plain import assert_close
from ranks import on_ranks
from torch.distributed.fsdp import FullyShardedDataParallel
from torch.nn.functional import cross_entropy

from hf.support import (
    ENCODER,
    POOLED,
    build,
    gradients,
    in_chunks,
    own_rows,
    padded,
    parallelize,
    perturbed,
    text,
    with_lora,
)
from hf.trainers import tiny

pytestmark = [on_ranks(2), pytest.mark.oldest]


def assert_same(make, loss_of, **options):
    torch.manual_seed(0)
    reference = make()
    model = parallelize(copy.deepcopy(reference), **options)
    losses = [loss_of(each) for each in (model, reference)]
    for loss in losses:
        loss.backward()
    assert_close(*losses, 1e-4)
    assert_close(gradients(model), gradients(reference), 1e-4)
    return dcp_attn.hf.stats(model)


def token_losses(logits, labels):
    return cross_entropy(logits[:, :-1].mT, labels[:, 1:], reduction="none")


# ---- Losses


def heavy_sevens(logits, labels, **_):
    """On most short trials it is plain cross entropy."""
    return (token_losses(logits, labels) * (1 + 9 * (labels[:, 1:] == 7))).sum() / (labels[:, 1:] >= 0).sum()


class Weighted(transformers.Qwen3ForCausalLM):
    def forward(self, input_ids=None, labels=None, weights=1, **more):
        output = super().forward(input_ids, **more)
        return output if labels is None else type(output)(loss=(token_losses(output.logits, labels) * weights).mean())


@in_chunks
def test_a_loss_function_of_the_users_own_runs():
    def make():
        model = tiny()
        model.loss_function = heavy_sevens
        return model

    assert_same(make, lambda model: model(**padded([[*row, 7, 7] for row in own_rows()])).loss)


@in_chunks
def test_a_subclass_keeps_its_forward():
    batch = padded(own_rows())
    assert_same(
        lambda: Weighted(tiny().config), lambda model: model(**batch, weights=batch["input_ids"][:, 1:] % 3).loss
    )


@pytest.mark.parametrize("is_large", [False, True])
def test_an_empty_batch_with_a_balance_loss_is_finite(is_large, monkeypatch):
    monkeypatch.setattr("dcp_attn.hf._pool.results.FEW_LOGITS", 0 if is_large else 1 << 22)
    reference = tiny("mixtral", num_local_experts=4, output_router_logits=True, router_aux_loss_coef=0.5)
    model, batch = parallelize(copy.deepcopy(reference)), padded([text(40, 0), text(9, 1)])
    loss = model(**{name: x[: 2 * (dist.get_rank() == 0)] for name, x in batch.items()}).loss
    wanted = reference(**batch).loss * (dist.get_rank() == 0)
    (loss + wanted).backward()
    assert_close(loss, wanted, 1e-4)
    assert_close(gradients(model), gradients(reference), 1e-4)


@in_chunks
def test_a_head_trains_on_a_frozen_backbone():
    def make():
        model = tiny(tie_word_embeddings=False)
        model.model.requires_grad_(False)
        return model

    assert_same(make, lambda model: model(**padded(own_rows())).loss)


# ---- Padding


@pytest.mark.parametrize("left", [False, True])
def test_outputs_at_padding_have_their_stock_values(left):
    batch = {name: x for name, x in padded(own_rows(), left).items() if name != "labels"}
    stats = assert_same(tiny, lambda model: model(**batch).logits.sin().mean())
    assert stats["tokens_computed"] > stats["tokens_real"]


@pytest.mark.skipif("DCP_OLDEST" in os.environ, reason="there Gemma 2 has SDPA")
def test_a_model_without_sdpa_keeps_its_own_outputs_at_padding():
    batch = {name: x for name, x in padded(own_rows(), left=True).items() if name != "labels"}
    with pytest.warns(UserWarning, match="without DCP, because padding on the left may be read"):
        assert_same(lambda: perturbed(build("gemma2", GQA)[0]), lambda model: model(**batch).logits.sin().mean())


def test_dropped_padding_that_is_read_is_an_error_on_every_rank():
    batch = padded(own_rows())
    real = batch.pop("labels") >= 0
    stats = assert_same(tiny, lambda model: model(**batch).logits[real].sin().mean(), drop_padding=True)
    assert stats["tokens_computed"] == stats["tokens_real"]
    logits = parallelize(tiny(), drop_padding=True)(**batch).logits
    with pytest.raises(ValueError, match="a gradient reached an output at padding"):
        (logits[real] if dist.get_rank() else logits).sum().backward()


LEFT_PADDED = {
    "opt": SMALL | {"ffn_dim": 48, "word_embed_proj_dim": 32, "dropout": 0.0},
    "xlstm": SMALL | {"hidden_size": 128, "num_heads": 4, "num_blocks": 2, "chunk_size": 8},
    "recurrent_gemma": GQA | {"num_hidden_layers": 3, "lru_width": 32, "attention_window_size": 16},
    "roberta": ENCODER | {"is_decoder": True},
    "bloom": SMALL,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", LEFT_PADDED)
def test_padding_on_the_left(kind):
    batch = padded(own_rows(), left=True)
    batch["labels"][batch["attention_mask"].cumsum(1) == 1] = -100
    make = partial(build, kind, LEFT_PADDED[kind] | {"pad_token_id": 0})
    assert_same(lambda: perturbed(make()[0]), lambda model: model(**batch, use_cache=False).loss)


@pytest.mark.parametrize(("kind", "shared"), [("qwen3", 30), ("gpt2", 0)])
def test_rows_with_unequal_padding_on_the_left_share_where_only_distances_count(kind, shared):
    batch = padded([text(30, 0) + [2 + 2 * dist.get_rank() + i] * (3 + 5 * i) for i in range(2)], left=True)
    batch["labels"][:, :10] = -100
    stats = assert_same(partial(tiny, kind, attn_pdrop=0.0), lambda model: model(**batch).loss)
    assert stats["tokens_computed"] == (shared or 2 * 30) + 2 * (3 + 8)


# ---- Ranks that are not alike


@pytest.mark.skipif("DCP_OLDEST" in os.environ, reason="there tensor parallelism has another interface")
def test_tensor_parallel_ranks_keep_their_tokens(tmp_path):
    reference, ids = tiny("llama"), torch.tensor([text(40, 0), text(40, 1)])
    reference.save_pretrained(tmp_path)
    dist.barrier()
    split = transformers.distributed.DistributedConfig(tp_size=2)
    model = parallelize(transformers.AutoModelForCausalLM.from_pretrained(tmp_path, distributed_config=split))
    assert_close(model(ids).logits, reference(ids).logits, 1e-4)


@pytest.mark.parametrize("when", ["at first", "in place", "through data", "in a new adapter"])
def test_other_weights_are_refused(when):
    model, batch, rank = (
        parallelize(tiny(seed=dist.get_rank() * (when == "at first"))),
        padded(own_rows()),
        dist.get_rank(),
    )
    if when != "at first":
        model(**batch)
    weight = model.model.layers[1].mlp.up_proj.weight
    with torch.no_grad():
        (weight if when == "in place" else weight.data).add_(0.1 * rank * (when in ("in place", "through data")))
    model = perturbed(with_lora(model), rank) if when == "in a new adapter" else model
    with pytest.raises(ValueError, match="must hold the same weights"):
        model(**batch)


def test_ranks_may_read_different_layers():
    def loss_of(model):
        return model(**padded(own_rows()), output_hidden_states=True).hidden_states[dist.get_rank() + 1].sin().mean()

    assert_same(tiny, loss_of)


@on_ranks(2, fresh=True)
def test_backward_of_different_calls_is_an_error():
    model = parallelize(tiny(), timeout=20)
    losses = [model(**padded([row[start:] for row in own_rows() if len(row) > 2])).loss for start in range(2)]
    with pytest.raises(dcp_attn.DCPError, match="different calls"):
        losses[dist.get_rank()].backward()


# ---- Heads, hooks and changes to the model


def test_albert_classifies():
    batch = padded(own_rows())
    batch["labels"] = torch.arange(len(batch["labels"])) % 2
    make = partial(build, "albert", ENCODER | {"embedding_size": 16}, POOLED)
    assert_same(lambda: perturbed(make()[0]), lambda model: model(**batch).loss)


def test_a_loss_that_reads_a_hook_is_an_error():
    model, seen = parallelize(tiny()), []
    model.model.layers[0].mlp.register_forward_hook(lambda _, __, output: seen.append(output))
    loss = model(**padded(own_rows())).loss
    with pytest.raises(ValueError, match=r"the loss reads activations through the hook .* on layers\.0\.mlp"):
        seen[-1].sum().backward()
    assert loss.isfinite()


def test_a_hook_that_changes_a_layer_runs_without_dcp_unless_it_is_trusted():
    """It changes only long rows, which no short trial shows."""

    def make():
        model = tiny()
        model.model.layers[0].mlp.register_forward_hook(
            lambda _, __, x: x + (x.mean(1, True) if x.shape[1] > 50 else 0)
        )
        return model

    with pytest.warns(UserWarning, match="runs its own rows of Qwen3ForCausalLM without DCP.*trust_probe"):
        assert_same(make, lambda model: model(**padded(own_rows())).loss)


@pytest.mark.parametrize("kind", ["gpt2", "bert"])
def test_attention_dropout_runs_on_whole_documents(kind):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **SMALL, is_decoder=True)
    model, batch = parallelize(transformers.AutoModelForCausalLM.from_config(config)), padded(own_rows())
    with pytest.warns(UserWarning, match="it has attention dropout"):
        losses = [model(**batch).loss for _ in range(2)]
    assert losses[0] != losses[1]
    tiny_rate = {name: 1e-12 for name in config.to_dict() if "drop" in name and name != "summary_first_dropout"}
    config.update(tiny_rate)
    with pytest.warns(UserWarning, match="it has attention dropout"):
        assert_same(lambda: transformers.AutoModelForCausalLM.from_config(config), lambda model: model(**batch).loss)


@in_chunks
def test_the_model_may_grow_after_the_first_call():
    def loss_of(model):
        model(**padded(own_rows()))
        torch.manual_seed(1)
        model.resize_token_embeddings(80, mean_resizing=False)
        model.model.layers.append(type(model.model.layers[0])(model.config, 1))
        model.config.num_hidden_layers += 1
        model.config.layer_types += ["full_attention"]
        return model(**padded([[*row, 77] for row in own_rows()]), use_cache=False).loss

    assert_same(tiny, loss_of)


@in_chunks
@pytest.mark.parametrize("use_orig_params", [False, True])
def test_fsdp1_with_logits_that_are_read(use_orig_params):
    wrap = partial(FullyShardedDataParallel, device_id=torch.device("cpu"), use_orig_params=use_orig_params)
    batch, found = padded(own_rows()), []
    for model in (wrap(parallelize(tiny())), wrap(tiny())):
        output = model(**batch)
        (output.loss + token_losses(output.logits, batch["labels"]).square().mean()).backward()
        found.append(torch.cat([each.grad.flatten() for each in model.parameters() if each.grad is not None]))
    assert_close(*found, 1e-4)


@on_ranks(1)
def test_plain_messages():
    with pytest.raises(ValueError, match="given None and not a model"):
        dcp_attn.hf.parallelize(None)
    model = parallelize(tiny())
    with pytest.raises(ValueError, match="no gradients of gradients"):
        torch.autograd.grad(model(**padded(own_rows())).loss, list(model.parameters()), create_graph=True)
