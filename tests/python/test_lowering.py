"""Plans lowered to calls of variable-length kernels. No test here needs a GPU."""

import os
import subprocess
import sys

import dcp_attn
import pytest
import stand_ins
import torch
from conftest import HERE
from dcp_attn import _native
from dcp_attn._kernels import flash_attn, pytorch_cpu, varlen
from dcp_attn._kernels.base import RankPass
from plain import SHAPE
from simulated import check_random_case, native_plan

CASES = int(os.environ.get("DCP_CASES", 12))
LLAMA = {"heads": 32, "kv_heads": 8, "head_dim": 128, "dtype": torch.bfloat16}


@pytest.mark.parametrize(
    ("kind", "dtype", "call_bytes"),
    [
        (flash_attn.FlashAttention4, torch.float32, varlen.GPU_CALL_BYTES),
        (flash_attn.FlashAttention3, torch.float32, 20_000),
        (flash_attn.FlashAttention2, torch.float32, 0),
        (flash_attn.FlashAttention4, torch.bfloat16, 20_000),
        (flash_attn.FlashAttention3, torch.float16, 20_000),
        (pytorch_cpu.OnCpu, torch.float32, 0),
        (pytorch_cpu.OnCpu, torch.bfloat16, 20_000),
    ],
)
def test_random_plans_are_exact_on_all_ranks(monkeypatch, kind, dtype, call_bytes):
    stand_ins.install(monkeypatch)
    monkeypatch.setattr(pytorch_cpu, "_MAX_QUERIES", 16)
    monkeypatch.setattr(pytorch_cpu, "_CACHE_BYTES", 4000)
    monkeypatch.setattr(kind, "call_bytes", call_bytes)
    first = call_bytes + 1000 * dtype.itemsize + 100_000 * len(kind.name)
    ran = [check_random_case(kind(), seed, dtype, bounded=seed % 3 == 0) for seed in range(first, first + CASES)]
    assert sum(map(bool, ran)) > CASES // 2


def test_the_triton_kernel_is_exact_in_tritons_interpreter():
    code = """
import torch, simulated, threading
from dcp_attn._kernels import pytorch_cpu
from dcp_attn._kernels import rows
from dcp_attn._kernels import triton_rows
launch, lock, kinds = triton_rows.launch, threading.Lock(), set()
def one_at_a_time(*arguments):
    with lock:
        launch(*arguments)
def by_triton(program, *arguments):
    kinds.update(op.kind for op in program.ops[: program.op_count])
    return rows.by_triton(program, *arguments)
rows.runner_for, triton_rows.launch = by_triton, one_at_a_time
pytorch_cpu.OnCpu.call_bytes = 5000
for seed in range(1000):
    dtype = (torch.float32, torch.float16)[seed % 2]
    simulated.check_random_case(pytorch_cpu.OnCpu(), seed, dtype, small=True)
    if seed >= 4 and len(kinds) == 5:  # every dcp_row_op_kind has run
        break
"""
    command = [sys.executable, "-W", "ignore", "-c", code]
    subprocess.run(command, cwd=HERE, env=os.environ | {"TRITON_INTERPRET": "1"}, check=True, timeout=900)


def lowered(lengths, mask, which_pass, devices=1, rank=0, **options):
    plan = native_plan(lengths, mask, devices, options=options, **LLAMA)
    return varlen.lower(RankPass(plan, rank, which_pass), {"call_bytes": varlen.GPU_CALL_BYTES})


@pytest.mark.parametrize("which_pass", [_native.FORWARD, _native.BACKWARD])
@pytest.mark.parametrize("mask", ["causal", "window:size=700"])
def test_documents_on_one_device_are_one_call_and_nothing_else(mask, which_pass):
    lengths = [90_000, 1, 300, 2, 40_000, 769]
    _handle, program = lowered(lengths, mask, which_pass)
    assert (program.instruction_count, program.scratch_bytes, program.moved_bytes) == (1, 0, 0)
    assert program.calls[0].sequences == len(lengths)


def test_many_small_slices_share_few_calls():
    _handle, program = lowered(list(range(1, 60)), "lambda:sink_tokens=3,window=20", _native.FORWARD)
    assert program.call_count <= 4


def test_a_block_of_queries_and_its_keys_are_one_sequence():
    mask = [[[q, q + 128, k, k + 128, None, 0] for q in range(0, 4096, 128) for k in range(q, -1, -384)]]
    _handle, program = lowered([4096], mask, _native.FORWARD)
    assert sum(call.queries for call in program.calls[: program.call_count]) == 4096


def test_a_query_without_keys_gives_zeros():
    plan = dcp_attn.plan([6, 3], [[[0, 2, 0, 6, None, None]], []], backend="torch", **SHAPE)
    inputs = [torch.randn(9, heads, 8, requires_grad=True) for heads in (4, 2, 2)]
    o, lse = dcp_attn.attention(*inputs, plan, return_lse=True)
    dq, dk, _ = torch.autograd.grad(o.sum(), inputs)
    assert (lse[2:] == -torch.inf).all()
    assert not torch.cat([o[2:].flatten(), dq[2:].flatten(), dk[6:].flatten()]).any()


def test_what_a_pass_allocates_is_counted_in_scratch_bytes():
    """By PyTorch's profiler, less the outputs."""
    bound, tokens = 3 << 20, 1500
    plan = dcp_attn.plan([tokens], "lambda:sink_tokens=9,window=300", backend="torch", scratch_bytes=bound, **SHAPE)
    inputs = [torch.randn(tokens, heads, 8, requires_grad=True) for heads in (4, 2, 2)]
    d_o, counted = torch.randn(tokens, 4, 8), plan.stats()["scratch_bytes"]
    dcp_attn._attention.runtime._spare.clear()
    with torch.profiler.profile(profile_memory=True) as profile:
        torch.autograd.grad(dcp_attn.attention(*inputs, plan), inputs, d_o)
    events = sorted((e.start_ns(), e.nbytes()) for e in profile.profiler.kineto_results.events() if e.nbytes())
    peak = int(torch.tensor([size for _, size in events]).cumsum(0).max())
    outputs = d_o.nbytes * 9 // 8 + sum(x.nbytes for x in inputs)
    assert counted / 4 < peak - outputs <= counted <= bound
