"""Plans and attention on three ranks."""

import copy
import itertools
import json
import pickle
import signal
from functools import partial
from unittest import mock

import dcp_attn
import plain
import pytest
import torch
import torch.distributed as dist
from dcp_attn._comm.group import Group, group_of
from dcp_attn._comm.transport import OverGloo, OverNccl
from plain import SHARING, Block, assert_close
from ranks import on_ranks
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.checkpoint import checkpoint

pytestmark = on_ranks(3)


def compare(plan, mask, group=None, **scores):
    """Every rank gets the whole output, so the mean of the ranks' gradients is the gradient."""
    tokens = sum(plan.lengths)
    inputs = [
        torch.randn(shape, requires_grad=True) for shape in [(tokens, 4, 8), (tokens, 2, 8), (tokens, 2, 8), (4,)]
    ]
    local = dcp_attn.attention(*map(plan.dispatch, inputs[:3]), plan, sink_logits=inputs[3], return_lse=True, **scores)
    got, expected = [plan.undispatch(x) for x in local], plain.attention(*inputs[:3], mask, sinks=inputs[3], **scores)
    weights = [torch.randn_like(x) for x in got]
    gradients = torch.autograd.grad(got, inputs, weights)
    for x in gradients:
        dist.all_reduce(x, group=group)
        x /= dist.get_world_size(group)
    wanted = torch.autograd.grad(expected, inputs, [w.double() for w in weights])
    for pair in zip([*got, *gradients], [*expected, *wanted], strict=True):
        assert_close(*pair)


def test_every_strategy_is_exact():
    for strategy in ("auto", "hypergraph", "ring", "zigzag", "usp", "allgather", "hybrid"):
        plan = dcp_attn.plan([301, 1, 0, 45], "window:size=120", strategy=strategy, **SHARING)
        compare(plan, plain.causal([301, 1, 45], 120), scale=0.2, softcap=3)


def test_pytorchs_operations_are_exact():
    for strategy in ("auto", "hypergraph", "zigzag", "usp", "allgather"):
        plan = dcp_attn.plan([301, 1, 0, 45], "window:size=120", strategy=strategy, backend="torch", **SHARING)
        compare(plan, plain.causal([301, 1, 45], 120))
    compare(dcp_attn.plan([2], backend="torch", **SHARING), plain.causal([2]))


def test_the_calls_meant_for_nccl_are_right_on_gloo():
    """gloo cannot group its calls, so this stands for NCCL's group: nothing is posted before its end."""

    class Grouping:
        def __init__(self, gloo):
            self.gloo, self.calls, self.alltoall_base = gloo, None, gloo.alltoall_base
            self.send, self.recv = (partial(self.note, name) for name in ("send", "recv"))

        def note(self, name, *arguments):
            self.calls.append(partial(getattr(self.gloo, name), *arguments))

        def _start_coalescing(self):
            self.calls = []

        def _end_coalescing(self):
            requests, self.calls = [call() for call in self.calls], None
            return mock.Mock(wait=lambda: [request.wait() for request in requests])

    with mock.patch.object(Group, "transport", lambda group, *_: OverNccl(Grouping(group._control.gloo(60)))):
        compare(dcp_attn.plan([200, 9], strategy="allgather", **SHARING), plain.causal([200, 9]))


def test_ranks_that_share_a_gpu_go_by_way_of_the_host():
    with mock.patch.object(OverGloo, "_is_staged", return_value=True):
        compare(dcp_attn.plan([200, 9], strategy="zigzag", **SHARING), plain.causal([200, 9]))


def test_idle_ranks_take_part():
    compare(dcp_attn.plan([2], **SHARING), plain.causal([2]))


def test_a_plan_describes_its_rows():
    plan = dcp_attn.plan([100, 0, 31], token_multiple=8, **SHARING)
    assert plan.position_ids.equal(plan.dispatch(torch.cat([torch.arange(100), torch.arange(31)])))
    assert plan.sample_ids.equal(plan.dispatch(torch.tensor([0] * 100 + [2] * 31)))
    assert plan.undispatch(plan.token_indices).equal(torch.arange(131))
    assert plan.num_tokens == [48, 40, 43][dist.get_rank()]


def test_two_masks_share_a_layout():
    plans = dcp_attn.plan(
        [260, 40], {"local": "window:size=9", "global": "causal"}, layers={"local": 5, "global": 1}, **SHARING
    )
    assert plans["local"].token_indices.equal(plans["global"].token_indices)
    compare(plans["local"], plain.causal([260, 40], 9))
    compare(plans["global"], plain.causal([260, 40]))


def test_a_subset_of_the_world_is_exact():
    group = dist.new_group([1, 2])
    if dist.get_rank() > 0:
        compare(dcp_attn.plan([200], group=group, **SHARING), plain.causal([200]), group)


def attend_zeros(plan, extra=0, with_gradient=False, scale=None):
    inputs = (torch.zeros(plan.num_tokens + extra, heads, 8, requires_grad=with_gradient) for heads in (4, 2, 2))
    return dcp_attn.attention(*inputs, plan, scale)


def test_disagreement_fails_on_every_rank():
    odd = dist.get_rank() == 1
    with pytest.raises(dcp_attn.DCPError, match="ranks 0 and 1 hold different plans"):
        attend_zeros(dcp_attn.plan([90 + odd], **SHARING))
    plan = dcp_attn.plan([90], **SHARING)
    with pytest.raises((ValueError, dcp_attn.DCPError), match=r"rank 1: q is \[31, 4, 8\]"):
        attend_zeros(plan, odd)
    with pytest.raises(ValueError, match="rank 1 must undispatch"):
        plan.undispatch(torch.zeros(30 + odd))
    compare(plan, plain.causal([90]))


def test_new_plans_in_different_orders_fail_on_every_rank():
    odd = dist.get_rank() == 1
    for masks in (["causal", "causal"], ["causal", "window:size=50"]):
        plans = [dcp_attn.plan([90], mask, strategy="ring", **SHARING) for mask in masks]
        with pytest.raises(dcp_attn.DCPError, match="in the same order"):
            [attend_zeros(plans[index]) for index in (odd, not odd)]
    compare(plans[0], plain.causal([90]))


def test_later_calls_that_differ_fail_on_every_rank():
    odd = dist.get_rank() == 1
    calls = [
        ("made for different calls", lambda plans, _: attend_zeros(plans[odd])),
        ("hold different plans", lambda plans, _: attend_zeros(plans[2 * odd])),
        ("in the backward of different calls", lambda _, outputs: outputs[odd].sum().backward()),
        ("1 in attention's backward", lambda plans, x: x[0].sum().backward() if odd else attend_zeros(plans[0])),
        ("rank 1 in undispatch", lambda plans, x: plans[0].undispatch(x[0]) if odd else attend_zeros(plans[0])),
        ("different values of scale", lambda plans, _: attend_zeros(plans[0], scale=1 + odd)),
    ]
    for words, call in calls:
        options = {"group": dist.new_group(), "strategy": "ring", "backend": "native", **SHARING}
        plans = [dcp_attn.plan([length], **options) for length in (90, 90, 900)]
        outputs = [attend_zeros(plans[index], with_gradient=True) for index in (0, 0, 1, 2)]
        # The first rank to see it closes the group, perhaps before another has heard all.
        with pytest.raises(dcp_attn.DCPError, match=f"{words}|lost touch") as error:
            call(plans, outputs)
        said = [None] * 3
        dist.all_gather_object(said, str(error.value))
        assert any(words in each for each in said), said


def test_different_tokens_fail_on_every_rank():
    same, other = ({"input_ids": [1, 2, last] * 9} for last in (3, 3 + (dist.get_rank() == 2)))
    for samples in ([same, other], [same | {"labels": other["input_ids"]}], [same] * 5 + [other]):
        with pytest.raises(dcp_attn.DCPError, match="ranks 0 and 2 were given different samples"):
            attend_zeros(dcp_attn.shard_batch(samples, **SHARING)[1])


def test_a_gradient_of_the_lse_on_one_rank_counts():
    plan = dcp_attn.plan([90], strategy="ring", backend="torch", **SHARING)
    inputs = [torch.randn(90, heads, 8, requires_grad=True) for heads in (4, 2, 2)]
    o, lse = dcp_attn.attention(*map(plan.dispatch, inputs), plan, return_lse=True)
    gradients = torch.autograd.grad(o.sum() + (lse.sum() if dist.get_rank() == 2 else 0), inputs)
    weights = plan.undispatch(torch.full_like(lse, dist.get_rank() == 2))
    o, lse = plain.attention(*inputs, plain.causal([90]))
    for got, expected in zip(gradients, torch.autograd.grad(o.sum() + (lse * weights).sum(), inputs), strict=True):
        dist.all_reduce(got)
        assert_close(got, expected)


def test_copies_of_a_plan_are_exact():
    for clone in (copy.deepcopy, lambda plan: pickle.loads(pickle.dumps(plan))):
        compare(clone(dcp_attn.plan([150, 20], **SHARING)), plain.causal([150, 20]))


def test_the_ranks_agree_on_a_kernel_and_its_rate():
    """Though each would measure another."""
    rank, group = dist.get_rank(), dist.new_group()
    rates = json.dumps([[("torch", "native")[rank % 2], 1e-4 * (1 + rank), 1e-4]])
    with mock.patch("dcp_attn._kernels.choice._measure", return_value=rates):
        plan = dcp_attn.plan([150, 20], group=group, **plain.SHAPE)
        compare(plan, plain.causal([150, 20]), group)
        found = [None] * 3
        dist.all_gather_object(found, (plan.stats()["kernel"], plan.predicted_seconds))
    assert len(set(found)) == 1


def test_an_interrupt_ends_the_call_and_frees_the_other_ranks():
    for backend, place in itertools.product(("native", "torch"), ("launch", "wait")):
        plan = ring_that_has_run(timeout=1e5, backend=backend)
        if dist.get_rank() == 1:
            interrupt = mock.patch.object(OverGloo, place, side_effect=lambda *_: signal.raise_signal(signal.SIGINT))
            with interrupt, pytest.raises(KeyboardInterrupt):
                attend_zeros(plan)
        with pytest.raises(dcp_attn.DCPError, match=r"lost touch|earlier failure"):
            [attend_zeros(plan) for _ in range(2)]


def ring_that_has_run(**options):
    group = group_of(dist.new_group())
    plan = dcp_attn.plan([90], group=group, strategy="ring", **options, **SHARING)
    dist.barrier()
    attend_zeros(plan)
    dist.barrier()
    return plan


def test_a_later_fault_reaches_every_rank():
    plan = ring_that_has_run(timeout=1e5)
    with pytest.raises((ValueError, dcp_attn.DCPError), match=r"q is|lost touch"):
        attend_zeros(plan, dist.get_rank() == 1)


def test_a_stalled_rank_times_the_others_out():
    plan = ring_that_has_run(timeout=3)
    if dist.get_rank() == 1:
        return
    with pytest.raises(dcp_attn.DCPError, match="failed or stalled"):
        attend_zeros(plan)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.blocks = torch.nn.ModuleList([Block(), Block()])

    def forward(self, x, attend):
        for block in self.blocks:
            x = checkpoint(block, x, attend, use_reentrant=False)
        return x.square().sum()


def train_wrapped(wrap):
    """Two batches are in flight, each with its own plan."""
    model, batches = Model(), ([150, 20], [7, 99, 1])
    wrapped, loss = wrap(copy.deepcopy(model)), 0
    for lengths in batches:
        x, plan = torch.randn(sum(lengths), 12), dcp_attn.plan(lengths, **SHARING)
        model(x, lambda *qkv, lengths=lengths: plain.attention(*qkv, plain.causal(lengths))[0]).backward()
        loss = loss + wrapped(plan.dispatch(x), partial(dcp_attn.attention, plan=plan))
    (loss * dist.get_world_size()).backward()
    for got, expected in zip(wrapped.parameters(), model.parameters(), strict=True):
        assert_close(got.grad.full_tensor() if hasattr(got.grad, "full_tensor") else got.grad, expected.grad, 1e-4)


def test_ddp_gives_one_devices_gradients():
    train_wrapped(torch.nn.parallel.DistributedDataParallel)


def test_fsdp_gives_one_devices_gradients():
    def shard(model):
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        for part in (*model.blocks, model):
            fully_shard(part, mesh=mesh)
        return model

    train_wrapped(shard)
