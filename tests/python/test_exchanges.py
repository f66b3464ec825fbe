"""Control messages, pools and routes, and what becomes of them when ranks differ, fail or stall."""

import pickle
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import dcp_attn
import numpy as np
import plain
import pytest
import torch
import torch.distributed as dist
from dcp_attn._attention.layers import ForestPlan, Layer
from dcp_attn._attention.options import Options
from dcp_attn._comm import control, rendezvous
from dcp_attn._comm.group import Group, group_of
from dcp_attn._comm.route import Route, summed
from dcp_attn._comm.transport import OverGloo, OverNccl
from dcp_attn.layout import gathers
from dcp_attn.layout.documents import whole_documents
from dcp_attn.masks.forest import CAUSAL, Forest, LayerMask
from plain import assert_close
from ranks import on_ranks

PATIENCE = 300  # no test waits for this long
LAYERS = [Layer(mask, 4, 2, 8, 8, torch.float32) for mask in (CAUSAL, LayerMask(back=29))]


def new_group():
    """One that a test may damage."""
    return group_of(dist.new_group())


def agreed_plan(group, lengths=(150, 20)):
    options = Options.of({"group": group, "strategy": "ring", "backend": "native", "timeout": PATIENCE})
    return ForestPlan(Forest(lengths, [-1] * len(lengths)), LAYERS, options, agreed=True)


def attend(plan, extra=0, scale=None):
    inputs = (torch.zeros(plan.num_tokens + extra, heads, 8, requires_grad=True) for heads in (4, 2, 2))
    return dcp_attn.attention(*inputs, plan, scale)


def shift(group, timeout=PATIENCE, agreed=False):
    """Each rank gets the first row of the next."""
    ranks = np.arange(group.size)
    return Route(group, np.roll(ranks, -1), 0 * ranks, ranks, timeout, "a shift", agreed=agreed)


@on_ranks(3)
def test_gather_pads_no_value_to_the_largest():
    group = group_of(None)
    values, rounds, received = [b"a", bytes(range(256)) * 4000, None], group.rounds, group.control_bytes
    assert group.gather("values", values[group.rank], PATIENCE) == values
    assert group.rounds == rounds + 1
    assert group.control_bytes - received < (group.rank != 1) * len(values[1]) + 2 * 4096 + 1


@on_ranks(3)
def test_objects_reach_only_their_ranks():
    group, large = group_of(None), list(range(5000))
    sent = [{1: large, 0: "own"}, {}, {1: None, 0: 2}][group.rank]
    assert group.send_objects("rows", sent, PATIENCE) == [{0: "own", 2: 2}, {0: large, 2: None}, {}][group.rank]


@on_ranks(3)
def test_one_ranks_exception_is_raised_on_all_and_the_group_goes_on():
    group = group_of(None)
    is_odd = group.rank == 1
    with pytest.raises(ValueError, match="^bad$" if is_odd else "^rank 1: bad$"):
        group.gather("values", ValueError("bad") if is_odd else 0, PATIENCE)
    with pytest.raises(OSError if is_odd else dcp_attn.DCPError, match="disk"):
        group.send_objects("rows", OSError("disk") if is_odd else {}, PATIENCE)
    with pytest.raises(ValueError, match=r"rank 1: .* cannot be pickled"):
        group.gather("values", threading.Lock() if is_odd else 0, PATIENCE)
    with pytest.raises(ValueError, match="has no rank 3"):
        group.send_objects("rows", {2 + is_odd: 0}, PATIENCE)
    with pytest.raises(dcp_attn.DCPError, match="rank 0 in this, and rank 1 in that"):
        group.gather("that" if is_odd else "this", bytes(9000 * is_odd), PATIENCE)
    assert group.gather("values", group.rank, PATIENCE) == [0, 1, 2]


@on_ranks(3, 7)
def test_a_large_groups_rounds_take_two_hops(ranks, monkeypatch):
    monkeypatch.setattr(control, "_DIRECT_RANKS", 2)
    group = new_group()
    for copies in (1, 5000):
        sent = {rank: [(group.rank, rank)] * copies for rank in range(ranks)}
        assert group.send_objects("pairs", sent, PATIENCE) == {n: [(n, group.rank)] * copies for n in range(ranks)}
    with pytest.raises(dcp_attn.DCPError, match="rank 0 in this, and rank 2 in that"):
        group.gather("that" if group.rank == 2 else "this", None, PATIENCE)
    dist.barrier()
    if group.rank == 1:
        group.abort("out of memory")
    with pytest.raises(dcp_attn.DCPError, match="out of memory"):
        group.gather("the next call", None, PATIENCE)


@on_ranks(3)
@pytest.mark.parametrize("transport", ["gloo", "staged", "calls for NCCL"])
def test_routes_and_sums_match_indexing(transport, monkeypatch):
    group, draw = group_of(None), np.random.default_rng(0)
    if transport == "staged":
        monkeypatch.setattr(OverGloo, "_is_staged", staticmethod(lambda _: True))
    elif transport != "gloo":
        monkeypatch.setattr(Group, "transport", lambda group, *_: OverNccl(group._control.gloo(PATIENCE)))
    for entries in (0, 1, 5, 40):
        sources, targets = draw.integers(3, size=(2, entries))
        rows, sizes = draw.integers(6, size=(2, entries))
        route = Route(group, sources, rows, targets, PATIENCE, "rows", sizes=sizes)
        whole = torch.randn(3, 10, 2, dtype=torch.float64, requires_grad=True)
        wanted = [
            torch.cat([whole[0, :0], *(whole[sources[i], rows[i] : rows[i] + sizes[i]] for i in np.flatnonzero(own))])
            for own in (targets == rank for rank in range(3))
        ]
        x, y = (whole[group.rank].detach().requires_grad_() for _ in range(2))
        got, numbers, other = route.apply([x, (100 * x).long(), y])
        assert got.equal(wanted[group.rank])
        assert numbers.equal((100 * got).long())
        assert got.grad_fn is other.grad_fn
        (got.square().sum() + (other.sum() if group.rank == 0 else 0)).backward()
        for leaf, loss in ((x, sum(each.square().sum() for each in wanted)), (y, wanted[0].sum())):
            assert_close(leaf.grad, torch.autograd.grad(loss, whole, retain_graph=True)[0][group.rank])
        far = {
            (t, row)
            for s, r, t, n in zip(sources, rows, targets, sizes, strict=True)
            for row in range(r, r + n)
            if s == group.rank != t
        }
        assert sum(route._sent_counts) == len(far)
    x = torch.full([2], 1.0 + group.rank, requires_grad=True)
    total = summed(x, group, PATIENCE, "a sum")
    (total * (1 + group.rank)).sum().backward()
    assert total.tolist() == x.grad.tolist() == [6, 6]


@on_ranks(3)
def test_exchanges_that_differ_fail_on_every_rank():
    group = group_of(None)
    is_odd, route, x = group.rank == 1, shift(group), torch.ones(1, 2, requires_grad=True)
    with pytest.raises(dcp_attn.DCPError, match="ranks 0 and 1 have different tensors in a shift"):
        route(x.double() if is_odd else x)
    with pytest.raises(ValueError, match="a shift needs 1 rows, and was given 0"):
        route(x[is_odd:])
    with pytest.raises(dcp_attn.DCPError, match="expect different numbers of rows"):
        Route(group, *np.array([[0], [0], [1]]), PATIENCE, "rows", sizes=np.array([1 + is_odd]))(torch.ones(2))
    with pytest.raises(dcp_attn.DCPError, match="different tensors in a sum"):
        summed(torch.ones(1 + is_odd), group, PATIENCE, "a sum")
    plan = dcp_attn.plan([9], **plain.SHARING)
    for call in (route, lambda x: summed(x, group, PATIENCE, "a sum"), lambda x: plan.undispatch(x.expand(3, 2))):
        outputs = call(x), call(x)
        with pytest.raises(dcp_attn.DCPError, match=r"in the backward of .* for different calls"):
            outputs[is_odd].sum().backward()


@on_ranks(3)
def test_an_agreed_plan_is_exact_with_no_control_round():
    group, lengths = group_of(None), [150, 20]
    rounds = group.rounds
    with ThreadPoolExecutor(1) as thread:
        plan = thread.submit(agreed_plan, group).result()
    inputs = [torch.randn(170, heads, 8, requires_grad=True) for heads in (4, 2, 2)]
    for layer, window in zip(plan.layers, (None, 30), strict=True):
        out = dcp_attn.attention(*map(plan.dispatch, inputs), layer)
        expected = plain.attention(*inputs, plain.causal(lengths, window) if window else plain.causal(lengths))[0]
        assert_close(out, plan.dispatch(expected))
        for got, wanted in zip(*(torch.autograd.grad(x.square().sum(), inputs) for x in (out, expected)), strict=True):
            assert_close(plan.summed(got, "a gradient"), wanted)
    x, documents = plan.dispatch(inputs[0]), whole_documents(plan)
    sums = documents.scatter([each.cumsum(1) for each in documents.gather(x)], len(x))
    assert_close(sums, plan.dispatch(torch.cat([each.cumsum(0) for each in inputs[0].split(lengths)])))
    (sums.sum() + gathers.halo(plan, "previous", 3).gather(x).sum()).backward()
    assert group.rounds == rounds


@on_ranks(3)
@pytest.mark.parametrize("fault", ["layer", "scale", "backward", "skipped"])
def test_agreed_passes_that_differ_fail_on_every_rank(fault):
    group = new_group()
    plan, is_odd = agreed_plan(group), group.rank == 1
    outputs = attend(plan), attend(plan)

    def differ():
        if fault == "backward":
            outputs[is_odd].sum().backward()
        elif fault != "skipped" or not is_odd:
            attend(plan.layers[is_odd and fault == "layer"], scale=1 + (is_odd and fault == "scale"))
        group.gather("the next call", None, PATIENCE)

    with pytest.raises(dcp_attn.DCPError, match="the ranks are in different calls"):
        differ()


@on_ranks(3)
def test_where_messages_have_no_tags_the_next_control_round_finds_the_difference():
    group = new_group()
    with mock.patch.object(Group, "transport", lambda group, *_: OverNccl(group._control.gloo(PATIENCE))):
        route = shift(group, agreed=True)
        outputs = [route(torch.ones(1, requires_grad=True)) for _ in range(2)]
        outputs[group.rank == 1].sum().backward()
    with pytest.raises(dcp_attn.DCPError, match="ranks 0 and 1 have exchanged rows in different calls"):
        group.gather("the next call", None, PATIENCE)


@on_ranks(3)
def test_a_failure_in_an_agreed_pass_gives_every_rank_its_cause():
    group = new_group()
    plan = agreed_plan(group)
    with pytest.raises((ValueError, dcp_attn.DCPError), match=r"q is \[\d+, 4, 8\]"):
        attend(plan, extra=group.rank == 1), group.gather("the next call", None, PATIENCE)


@on_ranks(3)
@pytest.mark.parametrize("agreed", [False, True])
def test_a_route_obeys_its_timeout_and_ctrl_c(agreed):
    """Rank 1 never comes, so the others are certain to be waiting."""
    for timeout, kind in ((0.3, dcp_attn.DCPError), (PATIENCE, KeyboardInterrupt)):
        group = new_group()
        route = shift(group, timeout, agreed)
        if group.rank == 0:
            ctrl_c = threading.Timer(0.1, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
            wait = group._control._wait

            def interrupted(is_done, *more, wait=wait, ctrl_c=ctrl_c):
                wait(lambda: (ctrl_c.ident or ctrl_c.start()) and is_done(), *more)

            group._control._wait = interrupted if kind is KeyboardInterrupt else wait
            with pytest.raises(kind):
                route(torch.ones(1))
        dist.barrier()
        with pytest.raises(dcp_attn.DCPError, match="KeyboardInterrupt" if timeout > 1 else "timed out"):
            group.gather("the next call", None, PATIENCE)


@on_ranks(3)
def test_making_a_group_obeys_the_timeout():
    group = dist.new_group()
    if dist.get_rank() == 0:
        with pytest.raises(dcp_attn.DCPError, match=r"after 0\.2 s.*rank 1 has failed or stalled"):
            dcp_attn.plan([9], group=group, timeout=0.2)
    dist.barrier()
    assert group_of(group).gather("ranks", dist.get_rank(), PATIENCE) == [0, 1, 2]


def test_a_meeting_passes_over_what_an_earlier_job_left():
    store, names = dist.HashStore(), set()

    def meet(job, rank):
        time.sleep(0.05 * ((rank + job) % 3))
        return rendezvous.meet(store, rank, 3, (job, rank), PATIENCE)

    for job in range(3):
        with ThreadPoolExecutor(3) as threads:
            for name, values in threads.map(meet, [job] * 3, range(3)):
                assert values == [(job, rank) for rank in range(3)]
                names.add(name)
    assert len(names) == 3


@on_ranks(3)
def test_pools_work_apart_and_fail_as_one():
    group = new_group()
    with ThreadPoolExecutor(1) as thread:
        plan = thread.submit(lambda: agreed_plan(group.pool(2), [40 + group.rank // 2])).result()
    pool, tokens = plan.group, sum(plan.lengths)
    assert pool is group.pool(2) is pickle.loads(pickle.dumps(pool))
    assert group.pool(3) is group
    assert pool.gather("ranks", group.rank, PATIENCE) == [[0, 1], [2]][pool.first // 2]
    inputs = [torch.randn(tokens, heads, 8) for heads in (4, 2, 2)]
    out = plan.undispatch(dcp_attn.attention(*map(plan.dispatch, inputs), plan))
    assert_close(out, plain.attention(*inputs, plain.causal([tokens]))[0])
    assert group.gather("ranks", group.rank, PATIENCE) == [0, 1, 2]
    dist.barrier()
    if group.rank == 2:
        pool.abort("out of memory")
    with pytest.raises(dcp_attn.DCPError, match="out of memory"):
        (group if group.rank else pool).gather("the next call", None, PATIENCE)
