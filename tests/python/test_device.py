"""Every back end on this machine's real tensors: CUDA's where there is a GPU, and else the CPU's."""

import dcp_attn
import plain
import pytest
import torch
import torch.distributed as dist
from dcp_attn._comm.transport import Nccl, OverNccl
from dcp_attn._kernels import choice
from dcp_attn._kernels.base import Needs
from simulated import TOLERANCES, check_random_case

DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")
NEEDS = Needs(DEVICE, torch.bfloat16, 64, 64, 4, "causal")
SHAPE = {"heads": 8, "kv_heads": 2, "head_dim": 64}
LENGTHS = [700, 1, 130, 33]
needs_a_gpu = pytest.mark.skipif(DEVICE.type != "cuda", reason="there is no GPU")


@pytest.fixture(params=choice.BACKENDS[DEVICE.type], ids=lambda each: each.name)
def backend(request):
    if absent := request.param.absent(NEEDS):
        pytest.skip(f"{request.param.name} {absent}")
    return request.param


def inputs_of(tokens):
    """q, k and v are views of one projection."""
    fused = torch.randn(tokens, 12, 64, generator=torch.Generator().manual_seed(0)).to(DEVICE, torch.bfloat16)
    return fused.requires_grad_(), *fused.split([8, 2, 2], 1)


def assert_exact(plan, window=None, attend=dcp_attn.attention):
    fused, *inputs = inputs_of(sum(plan.lengths))
    out, expected = attend(*inputs, plan), plain.attention(*inputs, plain.causal(plan.lengths, window))[0]
    weights = torch.randn_like(out)
    plain.assert_close(out, expected, TOLERANCES[torch.bfloat16])
    gradients = (torch.autograd.grad((x * weights).sum(), fused, retain_graph=True)[0] for x in (out, expected))
    plain.assert_close(*gradients, TOLERANCES[torch.bfloat16])


@pytest.mark.parametrize("window", [None, 100])
def test_one_device_is_exact(backend, window):
    if window and backend.lacks(NEEDS._replace(mask="window")):
        with pytest.raises(ValueError, match="lacks sliding windows"):
            assert_exact(dcp_attn.plan(LENGTHS, f"window:size={window}", backend=backend.name, **SHAPE), window)
        return
    plan = dcp_attn.plan(LENGTHS, f"window:size={window}" if window else "causal", backend=backend.name, **SHAPE)
    for _ in range(2):  # the second time, what the first has kept is used
        assert_exact(plan, window)
    assert plan.stats()["kernel"] == backend.name


def test_random_plans_are_exact_on_all_ranks(backend):
    sizes = {"longest": 300, "dims": (64, 64, 40)} if DEVICE.type == "cuda" else {}
    dtypes = torch.bfloat16, torch.float16
    assert sum(bool(check_random_case(backend, seed, dtypes[seed % 2], DEVICE, **sizes)) for seed in range(8)) > 4


def test_the_automatic_choice_is_exact_with_gathers_and_merges():
    plan = dcp_attn.plan(LENGTHS, [[[0, n, 0, n // 2, None, 0], [0, n, n // 2, n, None, 0]] for n in LENGTHS], **SHAPE)
    assert_exact(plan)


def test_backward_repeats_its_bits_when_pytorch_is_told_to():
    plan, (fused, *inputs) = dcp_attn.plan(LENGTHS, **SHAPE), inputs_of(sum(LENGTHS))
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (
            torch.autograd.grad(dcp_attn.attention(*inputs, plan).square().sum(), fused, retain_graph=True)[0]
            for _ in range(2)
        )
    finally:
        torch.use_deterministic_algorithms(False)
    assert first.equal(second)


@needs_a_gpu
def test_a_pass_keeps_no_memory_and_never_waits_for_the_gpu(backend):
    mask = [[[0, n, 0, n, None, 0], [0, n // 2, n // 2, n, None, None]] for n in LENGTHS]
    plan, (fused, *inputs) = dcp_attn.plan(LENGTHS, mask, backend=backend.name, **SHAPE), inputs_of(sum(LENGTHS))

    def step():
        torch.autograd.grad(dcp_attn.attention(*inputs, plan).sum(), fused, retain_graph=True)

    step()
    before = torch.cuda.memory_allocated()
    torch.cuda.set_sync_debug_mode("error")
    try:
        step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.cuda.memory_allocated() == before


@needs_a_gpu
def test_it_runs_on_the_current_stream(backend):
    with torch.cuda.stream(torch.cuda.Stream()):
        assert_exact(dcp_attn.plan(LENGTHS, backend=backend.name, **SHAPE))


@needs_a_gpu
def test_nccl_carries_a_round_to_this_rank_itself():
    nccl = Nccl(dist.HashStore(), 0, 1, DEVICE, 60)
    transport, workspace = OverNccl(nccl.backend), torch.arange(200, dtype=torch.uint8, device=DEVICE)
    transport.launch(workspace, [(False, 0, slice(100, 200)), (True, 0, slice(100))])
    transport.wait()
    assert workspace.tolist() == 2 * list(range(100))
    nccl.abort()
