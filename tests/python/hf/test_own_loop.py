"""`run_step` and `log_probs`, for a training loop of the user's own."""

import gc
import weakref

import dcp_attn
import pytest
import torch
import torch.distributed as dist
from plain import assert_close
from ranks import on_ranks
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard
from torch.nn.parallel import DistributedDataParallel

from hf.support import gradients, in_chunks, own_rows, padded, parallelize, text
from hf.trainers import tiny

pytestmark = [on_ranks(2), pytest.mark.oldest]


def micro_batches(count=4, size=2):
    """Each prompt has rows on both ranks, and in several micro-batches."""
    rank = dist.get_rank()
    rows = [text(70, i % 3) + text(3 + (i + rank) % 5, 10 + 2 * i + rank) for i in range(count * size)]
    return [padded(rows[i * size :][:size]) | {"use_cache": None} for i in range(count)]


def sharded(model):
    for part in (*model.model.layers, model):  # with a policy, FSDP casts the layers' arguments
        fully_shard(part, mp_policy=MixedPrecisionPolicy(torch.float32))
    return model


def summed(x):
    dist.all_reduce(x := x.detach().clone())
    return x


@in_chunks
@pytest.mark.quick
@pytest.mark.parametrize("wrap", [lambda model: model, DistributedDataParallel, sharded], ids=["bare", "DDP", "FSDP2"])
@pytest.mark.parametrize(("regroup", "budget"), [("rows", None), ("rows", 45), ("batches", None), ("none", None)])
def test_a_step_has_the_gradients_of_the_plain_loop(wrap, regroup, budget):
    def loss_of(model, batch):
        loss = model(**batch, num_items_in_batch=100).loss
        return loss if regroup == "rows" else loss.square()

    reference, model = tiny(tie_word_embeddings=True), tiny(tie_word_embeddings=True)
    model.gradient_checkpointing_enable({"use_reentrant": False})
    wrapped = wrap(parallelize(model, max_tokens=budget))
    got = dcp_attn.hf.run_step(wrapped, micro_batches(), lambda batch: loss_of(wrapped, batch), regroup=regroup)
    wanted = sum(loss_of(reference, batch) for batch in micro_batches())
    wanted.backward()
    assert_close(summed(got), summed(wanted), 1e-4)
    assert_close(gradients(model), gradients(reference), 1e-4)
    stats = dcp_attn.hf.stats(model)
    assert stats["tokens_computed"] < (0.7 if budget else 0.3) * stats["tokens_real"]


def test_fsdp1_cannot_run_ahead_and_is_still_right():
    cpu, batches = torch.device("cpu"), micro_batches()
    reference, model = (FullyShardedDataParallel(x, device_id=cpu) for x in (tiny(), parallelize(tiny())))
    with pytest.warns(UserWarning, match="cannot run the layers ahead of the training loop, because FSDP1"):
        dcp_attn.hf.run_step(model, batches, lambda batch: model(**batch).loss)
    for batch in batches:
        reference(**batch).loss.backward()
    assert_close(*(next(each.parameters()).grad for each in (model, reference)), 1e-4)


def test_a_step_must_be_alike_on_all_ranks():
    model = parallelize(tiny())
    with pytest.raises(ValueError, match=r"equally many micro-batches in a step, and have \[2, 3\]"):
        dcp_attn.hf.run_step(model, micro_batches(2 + dist.get_rank()), lambda batch: model(**batch).loss)
    with pytest.raises(ValueError, match="regroup must be"):
        dcp_attn.hf.run_step(model, [], lambda batch: batch, regroup="all")


@pytest.mark.parametrize("wrap", [lambda model: model, sharded], ids=["bare", "FSDP2"])
def test_log_probs_are_those_of_the_logits(wrap):
    model, reference, batch = wrap(parallelize(tiny())), tiny(), padded(own_rows())
    labels = batch.pop("labels")
    labels[:, :2] = -100
    got = dcp_attn.hf.log_probs(model, labels, temperature=0.7, entropy=True, **batch)
    scores, targets = (reference(**batch).logits[:, :-1] / 0.7).log_softmax(2), labels[:, 1:]
    wanted = scores.gather(2, targets.clamp(min=0)[..., None])[..., 0], -(scores.exp() * scores).sum(2)
    wanted = [torch.nn.functional.pad(x * (targets >= 0), (0, 1)) for x in wanted]
    for one, other in zip(got, wanted, strict=True):
        assert_close(one, other, 1e-4)
    for log_probs, entropy in (got, wanted):
        (log_probs.square().sum() + entropy.sum()).backward()
    assert_close(gradients(model), gradients(reference), 1e-4)


@in_chunks
def test_the_loss_stays_in_chunks_when_fsdp_rounds_the_outputs():
    model, reference, batch = parallelize(tiny()), tiny(), padded(own_rows())
    for part in (*model.model.layers, model.lm_head, model):
        fully_shard(part, mp_policy=MixedPrecisionPolicy(torch.bfloat16, output_dtype=torch.bfloat16))
    output, wanted = model(**batch), reference(**batch).loss
    (output.loss + wanted).backward()
    assert type(output.logits).__name__ == "LazyLogits"
    assert_close(output.loss, wanted, 2e-2)
    assert_close(gradients(model), gradients(reference), 0.1)


def peak_bytes(action):
    with torch.profiler.profile(profile_memory=True) as profile:
        action()
    events = sorted(profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return int(torch.tensor([0, *(each.nbytes() for each in events if each.name() == "[memory]")]).cumsum(0).max())


def test_memory_follows_the_tokens_computed():
    model = parallelize(tiny(vocab_size=4096, intermediate_size=256, num_hidden_layers=4), max_tokens=400)

    def step(count):
        batches = [padded([text(600, 0) + text(3, 2 * i + dist.get_rank())]) for i in range(count)]
        for batch in batches:
            batch["labels"][:, :600] = -100
        dcp_attn.hf.run_step(model, batches, lambda batch: dcp_attn.hf.log_probs(model, **batch).sum())

    step(1)
    assert peak_bytes(lambda: step(15)) < 1.5 * peak_bytes(lambda: step(1))
    step(15)
    assert dcp_attn.hf.stats(model)["tokens_computed"] <= 600 + 30 * 3


@in_chunks
def test_a_dropped_output_frees_its_graph_at_once():
    model, saved = parallelize(tiny()), []

    def note(x):
        saved.append(weakref.ref(x := x.detach()))
        return x

    model(**padded(own_rows()))
    gc.collect()
    gc.disable()
    try:
        with torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
            model(**padded(own_rows()))
        assert saved
        assert not any(each() is not None for each in saved)
    finally:
        gc.enable()
