"""`parallelize` on a device that is not the host: the stock result, with few waits, copies and control rounds."""

from unittest import mock

import dcp_attn
import pytest
import second_device
import torch
from dcp_attn._comm.group import group_of
from plain import assert_close
from ranks import on_ranks
from second_device import DEVICE, counting

from hf import hybrids
from hf.support import GQA, build, gradients, in_chunks, own_rows, padded, parallelize, text

pytestmark = on_ranks(2)


@pytest.fixture(autouse=True)
def _installed():
    second_device.install()


@on_ranks(1)
def test_the_device_notices_each_kind_of_wait():
    host = torch.arange(4)
    x = host.to(DEVICE)
    waits = (
        *(lambda: x.sum().item(), x.tolist, x.cpu, x.nonzero, lambda: bool(x[0]), lambda: x[x > 1], lambda: x[host]),
        *(lambda: host.to(DEVICE), lambda: torch.tensor([1], device=DEVICE), lambda: x.repeat_interleave(x)),
        *(lambda: x.equal(x), lambda: host.copy_(x)),
    )
    for index, action in enumerate(waits):
        with counting() as counts:
            action()
        assert len(counts.waits) == 1, index
    with counting() as counts:
        y = host.to(DEVICE, non_blocking=True)[x] + torch.arange(4, device=DEVICE) * torch.tensor(2)
    assert (len(counts.waits), len(counts.copies), y.tolist()) == (0, 1, [0, 3, 6, 9])
    with pytest.raises(RuntimeError, match="two devices"):
        x + host


def packed(rows):
    ids, positions = (torch.tensor([[x for row in rows for x in f(row)]]) for f in (list, lambda row: range(len(row))))
    return {"input_ids": ids, "position_ids": positions, "labels": ids}


def with_a_prefix(rows):
    return padded([text(20, 1) + row for row in rows])


def on_device(batch):
    return {name: x.to(DEVICE) for name, x in batch.items()}


def assert_same_gradients(model, reference):
    wanted = gradients(reference)
    for ours, theirs in zip(model.parameters(), reference.parameters(), strict=True):
        theirs.grad = None if ours.grad is None else ours.grad.cpu()
    assert_close(gradients(reference), wanted, 1e-4)


def counted_call(models, collate, loss_of=lambda output: output.loss):
    """Of forward and backward, with a new plan. The call before it has probed the model."""
    model, reference = models
    model.to(DEVICE).tie_weights()
    parallelize(model).gradient_checkpointing_enable({"use_reentrant": False})
    batch = collate(own_rows())
    with torch.no_grad(), in_chunks:
        model.train()(**on_device(collate([row[:7] for row in own_rows()])), use_cache=False)
    inputs, before = on_device(batch), group_of(None).rounds
    with counting() as counts, in_chunks:
        loss = loss_of(model(**inputs, use_cache=False))
        loss.backward()
    rounds = group_of(None).rounds - before
    wanted = loss_of(reference(**batch, use_cache=False))
    wanted.backward()
    assert_close(loss.cpu(), wanted, 1e-4)
    assert_same_gradients(model, reference)
    assert dcp_attn.hf.stats(model)["token_imbalance"] < 1.1
    return counts, rounds


@pytest.mark.parametrize(("collate", "layers"), [(padded, 32), (packed, 2), (with_a_prefix, 2)])
def test_a_call_waits_once(collate, layers):
    settings = GQA | {"num_hidden_layers": layers, "initializer_range": 0.05}
    counts, rounds = counted_call(build("llama", settings), collate)
    assert len(counts.waits) == 1, counts.waits
    assert len(counts.copies) <= 12, counts.copies
    assert rounds == 3


def test_backward_waits_once_more_if_the_loss_may_have_read_dropped_padding():
    counts, rounds = counted_call(build("llama", GQA), padded, lambda output: output.loss + output.logits[:, 0].mean())
    assert len(counts.waits) == 2, counts.waits
    assert rounds == 3


@pytest.mark.parametrize("family", ["Qwen3.5", "Bamba", "LFM2"])
def test_a_recurrent_layer_adds_no_wait_copy_or_round(family):
    def with_layers(count):
        first, last = hybrids.FAMILIES[family][1].get("layer_types", (None, None))
        layers = {"layer_types": [first] * count + [last]} if first else {"attn_layer_indices": [count]}
        models = hybrids.make(family, num_hidden_layers=count + 1, **layers)
        counts, rounds = counted_call(models, padded)
        assert len(counts.waits) == 1, counts.waits
        return len(counts.copies), rounds

    assert with_layers(1) == with_layers(2)


def test_other_kernels_are_probed_again_on_the_device():
    model = parallelize(build("llama", GQA)[0])
    layer = model.model.layers[0].mlp
    with mock.patch.object(type(layer), "forward", lambda _, x: x.cumsum(1) if x.device.type == DEVICE else x):
        model(**padded(own_rows()), use_cache=False)
        with pytest.raises(ValueError, match="DCP cannot run"):
            model.to(DEVICE)(**on_device(padded(own_rows())), use_cache=False)
