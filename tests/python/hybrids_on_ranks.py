"""Models with layers other than DCP's attention, on each rank of a torchrun job, against the stock model."""

import copy
import sys
import warnings
from functools import partial

import dcp_attn
import models
import numpy as np
import pytest
import torch
import torch.distributed as dist
import transformers
from cases import run_cases
from hf_on_ranks import MASKED, build, gradients, own_rows, padded, parallelize, text
from models import GQA, SLOW, SMALL
from plain import assert_close
from torch.distributed.fsdp import fully_shard

DELTA = {"linear_num_key_heads": 2, "linear_num_value_heads": 4, "linear_key_head_dim": 8, "linear_value_head_dim": 6}
DELTA |= GQA | {"layer_types": ["linear_attention", "full_attention"]}
MAMBA = GQA | {"mamba_n_heads": 8, "mamba_d_head": 8, "mamba_d_state": 6, "mamba_n_groups": 2, "mamba_chunk_size": 16}
NEMOTRON = {"mamba_num_heads": 6, "mamba_head_dim": 8, "ssm_state_size": 6, "n_groups": 2, "chunk_size": 16}
KIMI = {"linear_num_heads": 3, "linear_head_dim": 8, "mlp_layer_types": ["dense"] * 2, "num_key_value_heads": 4}
LATENT = {"kv_lora_rank": 8, "qk_rope_head_dim": 4, "qk_nope_head_dim": 8, "v_head_dim": 6, "intermediate_size": 48}
SPARSE = {"q_lora_rank": 8, "index_topk": 8, "index_head_dim": 8, "index_n_heads": 2, "num_key_value_heads": 4}
EXPERTS = {"num_experts": 2, "num_experts_per_tok": 2, "moe_intermediate_size": 8, "shared_expert_intermediate_size": 8}
HYBRID = {"layer_types": DELTA["layer_types"]}
SPLIT = {
    "Qwen3-Next": ("qwen3_next", DELTA | EXPERTS),
    "Qwen3.5": ("qwen3_5_text", DELTA),
    "Kimi Linear": ("kimi_linear", SMALL | LATENT | KIMI | HYBRID | {"pad_token_id": None}),
    "Granite 4": ("granitemoehybrid", MAMBA | HYBRID | {"num_local_experts": 2, "shared_intermediate_size": 8}),
    "Bamba": ("bamba", MAMBA | {"attn_layer_indices": [1]}),
    "Nemotron-H": ("nemotron_h", GQA | NEMOTRON | {"layers_block_type": ["mamba", "attention"]}),
    "Falcon-H1": ("falcon_h1", MAMBA | {"mamba_d_ssm": 64}),
    "Mamba-2": ("mamba2", SMALL | {"num_heads": 8, "head_dim": 8, "state_size": 6, "n_groups": 1, "chunk_size": 16}),
    "LFM2": ("lfm2", GQA | {"layer_types": ["conv", "full_attention"], "block_auto_adjust_ff_dim": False}),
}
WHOLE_IN_MIXERS = {
    "Jamba": ("jamba", GQA | {"attn_layer_period": 2, "attn_layer_offset": 1, "num_experts": 1, "mamba_d_state": 4}),
    "MiniMax": ("minimax", GQA | HYBRID | {"num_local_experts": 2, "block_size": 16}),
}
UNSPLIT = {
    "BLOOM": ("bloom", SMALL),
    "DeepSeek-V3.2": ("deepseek_v32", SMALL | LATENT | SPARSE),
    "DeBERTa-v2, masked": ("deberta-v2", SMALL | {"intermediate_size": 48, "relative_attention": True}, MASKED),
}
FAMILIES = SPLIT | WHOLE_IN_MIXERS | UNSPLIT
ONE_OF_EACH_KIND = ("Qwen3.5", "Bamba", "Jamba", "BLOOM")
CASES = {}


def for_each_kind(function):
    CASES.update({f"{function.__name__} in {name}": partial(function, name) for name in ONE_OF_EACH_KIND})


def make(name, **changes):
    """Two equal models whose states decay slowly, so that one lost between ranks would show."""
    kind, settings, *head = FAMILIES[name]
    model = build(kind, settings | changes, *head)[0]
    for parameter_name, parameter in model.named_parameters():
        if parameter_name.endswith("A_log"):
            parameter.data.uniform_(-5, -2)
        if "conv" in parameter_name:
            parameter.data.normal_(0, 0.5)
    return model, copy.deepcopy(model)


def assert_parallelized_as_stock(model, reference, batch):
    losses = parallelize(model)(**batch).loss, reference(**batch, use_cache=False).loss
    for each in losses:
        each.backward()
    assert_close(*losses, 1e-4)
    assert_close(gradients(model), gradients(reference), 1e-4)


def assert_loader_as_stock(model, reference, samples, wanted, **options):
    dcp_attn.hf.enable(model)
    ((inputs, plan),) = dcp_attn.DCPDataloader(samples, config=model.config, batch_size=9, profile=SLOW, **options)
    loss = model(**inputs, dcp_plan=plan).loss
    for each in (loss, wanted):
        each.backward()
    mean = loss.detach() / dist.get_world_size()
    dist.all_reduce(mean)
    assert_close(mean, wanted, 1e-4)
    assert_close(gradients(model), gradients(reference), 1e-4)


def loss_of_each_alone(reference, samples):
    losses, targets = models.losses_per_sample(reference, samples)
    return losses.sum() / targets


def family_matches(name):
    """The long document has most of the tokens, so the ranks are even only if it is split."""
    rows, is_sparse = [text(length, length) for length in (150, 5, 22, 1, 13)], name == "DeepSeek-V3.2"
    model, reference = make(name)
    # Padding would change which of several equal keys the stock sparse attention selects.
    assert_parallelized_as_stock(model, reference, padded(own_rows()[: 1 if is_sparse else None]))
    imbalances = [dcp_attn.hf.stats(model)["token_imbalance"]]

    model, reference = make(name)
    samples = [{"input_ids": torch.tensor(row), "labels": torch.tensor(row)} for row in rows]
    wanted = reference(**padded(rows)).loss if MASKED in FAMILIES[name] else loss_of_each_alone(reference, samples)
    assert_loader_as_stock(model, reference, samples, wanted)
    imbalances.append(dcp_attn.hf.stats(model)["token_imbalance"])
    if name in UNSPLIT:
        assert imbalances[1] == pytest.approx(150 / 191 * dist.get_world_size())
    else:
        assert max(imbalances) < 1.1


CASES |= {name: partial(family_matches, name) for name in FAMILIES}


@for_each_kind
def states_follow_shared_prefixes(name):
    model, reference = make(name)
    samples = [{"prompt_ids": text(40, 0), "completions": [text(n, n) for n in (30, 1, 2, 9)]}, models.sample(7)]
    assert_loader_as_stock(model, reference, samples, loss_of_each_alone(reference, samples))
    if name not in UNSPLIT:
        model, reference = make(name)
        system, rank, ranks = text(20, 1), dist.get_rank(), dist.get_world_size()
        rows = [[*system, 2 + rank // 2, 7, 2 + 2 * rank + i, *text(8 + i, rank)] for i in range(2)]
        assert_parallelized_as_stock(model, reference, padded(rows))
        # On four ranks the two tokens after the system prompt are too few to share.
        assert dcp_attn.hf.stats(model)["tokens_computed"] == (22 + 19 * 2 if ranks == 2 else 20 + (2 * 2 + 19) * ranks)


@for_each_kind
def idle_ranks_take_part_under_fsdp_and_checkpointing(name):
    for lengths in ([2], [100, 3, 70]):
        model, reference = make(name)
        model.gradient_checkpointing_enable({"use_reentrant": False})
        layers = [each for each in model.modules() if isinstance(each, transformers.GradientCheckpointingLayer)]
        for part in (*layers, model):
            fully_shard(part)
        samples = [models.sample(length) for length in lengths]
        assert_loader_as_stock(model, reference, samples, loss_of_each_alone(reference, samples))


@for_each_kind
def padding_is_dropped_or_masked(name):
    left, labelled = padded(own_rows(), left=True), padded(own_rows())
    left["labels"][:, 1:][left["attention_mask"][:, :-1] == 0] = -100
    labelled["labels"] = labelled["input_ids"]
    for batch in (left, labelled):
        assert_parallelized_as_stock(*make(name), batch)


def states_follow_a_mask_fn():
    question, answers = text(30, 0), [text(20, 1), text(9, 2)]
    sample = {
        "input_ids": [*question, *answers[0], *answers[1]],
        "labels": [-100] * 31 + [*answers[0][1:], -100, *answers[1][1:]],
    }
    rows = [torch.tensor(question + each) for each in answers]
    separate = [{"input_ids": row, "labels": row.masked_fill(torch.arange(len(row)) < 31, -100)} for row in rows]
    model, reference = make("Granite 4")  # it has no positions, which a mask does not change
    mask = dcp_attn.masks.shared_question(30, [20, 9])
    assert_loader_as_stock(model, reference, [sample], loss_of_each_alone(reference, separate), mask_fn=lambda _: mask)


def peak_bytes(run):
    """Of the tensors that are made during it, by PyTorch's profiler."""
    with torch.profiler.profile(profile_memory=True) as profile:
        run()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return np.cumsum([event.nbytes() for event in events if event.name() == "[memory]"]).max()


def no_rank_holds_a_whole_documents_activations():
    tokens, ranks = torch.tensor([text(2048, 0)]), dist.get_world_size()
    for name in ("Qwen3.5", "Granite 4", "LFM2"):
        model, reference = make(name)
        reference.set_attn_implementation("sdpa")
        batch = dict.fromkeys(("input_ids", "labels"), tokens[: dist.get_rank() == 0])
        parallelize(model)(**batch)
        ours = peak_bytes(lambda: model(**batch).loss.backward())  # noqa: B023
        alone = peak_bytes(lambda: reference(tokens, labels=tokens, use_cache=False).loss.backward())  # noqa: B023
        assert 0.5 / ranks < ours / alone <= 1.6 / ranks, (name, ours / alone)


CASES |= {each.__name__: each for each in (states_follow_a_mask_fn, no_rank_holds_a_whole_documents_activations)}

if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    warnings.filterwarnings("ignore", "DCP cannot split")
    run_cases(CASES, sys.argv[1:])
