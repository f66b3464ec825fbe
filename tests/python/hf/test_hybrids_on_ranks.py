"""Models with layers other than DCP's attention, on several ranks, against the stock model."""

import os

import dcp_attn
import models
import numpy as np
import pytest
import torch
import torch.distributed as dist
import transformers
from models import SLOW
from plain import assert_close
from ranks import on_ranks
from torch.distributed.fsdp import fully_shard

from hf.hybrids import FAMILIES, UNSPLIT, make
from hf.support import MASKED, gradients, own_rows, padded, parallelize, text

pytestmark = [on_ranks(2, 4), pytest.mark.filterwarnings("ignore:DCP cannot split")]
for_each_kind = pytest.mark.parametrize("name", ["Qwen3.5", "Bamba", "Jamba", "BLOOM"])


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


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_matches(name):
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


@on_ranks(2)
@pytest.mark.oldest
@pytest.mark.filterwarnings("ignore:Each rank runs its own rows")
@pytest.mark.parametrize("name", ["Qwen3-Next", "Qwen3.5", "LFM2", "Bamba", "Nemotron-H", "Falcon-H1", "Jamba"])
def test_a_family_shares_and_is_even_on_every_version(name):
    rows = [text(20, 0) + row for row in own_rows()]
    model, reference = make(name)
    if name == "Nemotron-H" and "DCP_OLDEST" in os.environ:
        with pytest.raises(ValueError, match=r"lets a token read later ones.*mamba-ssm"):
            parallelize(model)(**padded(rows))
        return
    assert_parallelized_as_stock(model, reference, padded(rows))
    stats = dcp_attn.hf.stats(model)
    assert stats["tokens_computed"] == stats["tokens_real"] - 4 * 20
    assert stats["token_imbalance"] < 1.1
    batch = padded(rows, left=True)
    batch["labels"][batch["attention_mask"].cumsum(1) == 1] = -100
    assert_parallelized_as_stock(*make(name), batch)


@for_each_kind
def test_states_follow_shared_prefixes(name):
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
def test_idle_ranks_take_part_under_fsdp_and_checkpointing(name):
    for lengths in ([2], [100, 3, 70]):
        model, reference = make(name)
        model.gradient_checkpointing_enable({"use_reentrant": False})
        layers = [each for each in model.modules() if isinstance(each, transformers.GradientCheckpointingLayer)]
        for part in (*layers, model):
            fully_shard(part)
        samples = [models.sample(length) for length in lengths]
        assert_loader_as_stock(model, reference, samples, loss_of_each_alone(reference, samples))


@for_each_kind
def test_padding_is_dropped_or_masked(name):
    left, labelled = padded(own_rows(), left=True), padded(own_rows())
    left["labels"][:, 1:][left["attention_mask"][:, :-1] == 0] = -100
    labelled["labels"] = labelled["input_ids"]
    for batch in (left, labelled):
        assert_parallelized_as_stock(*make(name), batch)


def test_states_follow_a_mask_fn():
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


def test_no_rank_holds_a_whole_documents_activations():
    tokens, ranks = torch.tensor([text(2048, 0)]), dist.get_world_size()
    for name in ("Qwen3.5", "Granite 4", "LFM2"):
        model, reference = make(name)
        reference.set_attn_implementation("sdpa")
        batch = dict.fromkeys(("input_ids", "labels"), tokens[: dist.get_rank() == 0])
        parallelize(model)(**batch)
        ours = peak_bytes(lambda: model(**batch).loss.backward())  # noqa: B023
        alone = peak_bytes(lambda: reference(tokens, labels=tokens, use_cache=False).loss.backward())  # noqa: B023
        assert 0.5 / ranks < ours / alone <= 1.6 / ranks, (name, ours / alone)
