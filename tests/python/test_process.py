"""Plans in a process: copies, forks, exceptions, and what a profiler sees."""

import copy
import gc
import multiprocessing
import pickle

import dcp_attn
import plain
import pytest
import torch
from dcp_attn._kernels import pytorch_cpu
from plain import SHAPE, assert_close

BACKENDS = ("native", "torch")
CLONES = {"pickle": lambda x: pickle.loads(pickle.dumps(x)), "deepcopy": copy.deepcopy, "copy": copy.copy}


def inputs_of(plan):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(plan.num_tokens, heads, 8, generator=generator, requires_grad=True) for heads in (4, 2, 2)]


class Labelled(dcp_attn.Plan):
    pass


def labelled():
    plan = dcp_attn.plan([40, 9], "window:size=5", backend="torch", **SHAPE)
    plan.__class__, plan.label = Labelled, "mine"
    return plan


def sharded():
    samples = [{"input_ids": [1, 2, 3], "id": 7}, {"prompt_ids": [1, 2, 3], "completions": [[4, 5], [6, 7]]}]
    return dcp_attn.shard_batch(samples, **SHAPE)[1]


@pytest.mark.parametrize("clone", CLONES)
@pytest.mark.parametrize("make", [labelled, sharded])
def test_a_copy_outlives_its_plan(make, clone):
    def facts(plan):
        out = dcp_attn.attention(*inputs_of(plan), plan).tolist()
        extras = [getattr(plan, name, None) for name in ("label", "samples")]
        return type(plan), plan.position_ids.tolist(), plan.stats(), extras, out

    plan = make()
    expected, plan = facts(plan), CLONES[clone](plan)
    gc.collect()
    assert facts(plan) == expected


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_forked_child_plans_and_attends(backend):
    plan = dcp_attn.plan([600], backend=backend, **SHAPE)
    inputs, threads = [x.detach() for x in inputs_of(plan)], torch.get_num_threads()
    here, there = multiprocessing.Pipe()

    def child():
        made = dcp_attn.plan([600], backend=backend, **SHAPE)
        there.send([dcp_attn.attention(*inputs, each).tolist() for each in (plan, made)])
        there.send_bytes(pickle.dumps(made))

    torch.set_num_threads(2)
    process = multiprocessing.get_context("fork").Process(target=child)
    try:
        expected = dcp_attn.attention(*inputs, plan).tolist()
        process.start()
        assert here.poll(120), "the child hangs"
        assert here.recv() == [expected] * 2
        assert dcp_attn.attention(*inputs, pickle.loads(here.recv_bytes())).tolist() == expected
    finally:
        torch.set_num_threads(threads)
        process.kill()


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit, MemoryError])
def test_an_exception_in_a_pass_ends_it_and_the_next_is_right(monkeypatch, kind):
    def fail(*_):
        raise kind("mine")

    plan = dcp_attn.plan([40], backend="torch", **SHAPE)
    inputs = inputs_of(plan)
    out = dcp_attn.attention(*inputs, plan)
    with monkeypatch.context() as patch:
        for name in ("forward", "backward"):
            patch.setattr(pytorch_cpu.OnCpu, name, fail)
        with pytest.raises(kind, match="mine"):
            dcp_attn.attention(*inputs, plan)
        with pytest.raises(kind, match="mine"):
            out.sum().backward()
    assert_close(dcp_attn.attention(*inputs, plan), plain.attention(*inputs, plain.causal([40]))[0])


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_plan_that_ran_in_inference_mode_trains(backend):
    slices = [[[0, 40, 0, 20, None, 0], [0, 40, 20, 40, None, 0]]]
    with torch.inference_mode():
        plan = dcp_attn.plan([40], slices, backend=backend, **SHAPE)
        dcp_attn.attention(*inputs_of(plan), plan)
    inputs = inputs_of(plan)
    outputs = dcp_attn.attention(*map(plan.dispatch, inputs), plan), plain.attention(*inputs, plain.causal([40]))[0]
    assert_close(*(torch.autograd.grad(out.square().sum(), inputs[1])[0] for out in outputs))


def test_stats_describe_the_plan():
    stats = dcp_attn.plan([40, 9], backend="torch", **SHAPE).stats()
    expected = {"tokens": 49, "local_tokens": 49, "sequences": 2, "ranks": 1, "bytes": 0, "kernel": "torch"}
    assert stats.items() >= (expected | {"token_imbalance": 1.0, "strategy": "auto"}).items()
    assert min(stats[name] for name in ("scratch_bytes", "predicted_seconds", "plan_seconds")) > 0


@pytest.mark.parametrize(("backend", "names"), [("native", {"native"}), ("torch", {"torch", "rows"})])
def test_the_profiler_sees_named_ranges(backend, names):
    with torch.profiler.profile() as profile:
        plan = dcp_attn.plan([90], "lambda:sink_tokens=2,window=9", backend=backend, **SHAPE)
        dcp_attn.attention(*inputs_of(plan), plan).sum().backward()
    seen = {event.name.removeprefix("dcp::") for event in profile.events() if event.name.startswith("dcp::")}
    assert seen == {"plan", "prepare", "forward", "backward", *names}


def test_nsight_gets_the_same_ranges(monkeypatch):
    pushed = []
    monkeypatch.setattr(dcp_attn._torch.trace, "_NVTX", True)
    monkeypatch.setattr(torch.cuda.nvtx, "range_push", pushed.append)
    monkeypatch.setattr(torch.cuda.nvtx, "range_pop", lambda: pushed.append("end"))
    plan = dcp_attn.plan([9], backend="native", **SHAPE)
    dcp_attn.attention(*inputs_of(plan), plan)
    assert {"dcp::plan", "dcp::native"} <= set(pushed)
    assert 2 * pushed.count("end") == len(pushed)
