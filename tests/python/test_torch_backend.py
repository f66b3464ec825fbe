"""The back end made of PyTorch's operations, and the choice among back ends. No test here needs a GPU."""

import itertools
import random
import types

import dcp_attn
import plain
import pytest
import torch
from dcp_attn import _native, _runtime
from dcp_attn._torch_backend import TorchBackend, attend, kernels, segments
from plain import SHAPE, assert_close
from torch._subclasses.fake_tensor import FakeTensorMode

GPU = torch.device("cuda", 0)


def window_mask(queries, keys, left, right):
    """As flash-attn documents it: query i sees keys i + keys - queries - left to i + keys - queries + right."""
    offset = torch.arange(keys) - (torch.arange(queries)[:, None] + keys - queries)
    return ((offset >= -left) | (left < 0)) & ((offset <= right) | (right < 0))


class StandIn:
    """flash-attn's two inner calls, with their signatures, in plain fp64. It refuses what they would."""

    calls = 0

    def _sequences(self, q, k, v, cu_q, cu_k, max_q, max_k, scale, causal, left, right, softcap):
        assert q.shape[2] == k.shape[2] == v.shape[2] <= 256
        assert (q.shape[2] % 8, q.shape[1] % k.shape[1], cu_q.dtype, cu_k.dtype) == (0, 0, torch.int32, torch.int32)
        assert (cu_q[-1], cu_k[-1], scale > 0) == (len(q), len(k), True)
        assert all(x.stride(2) == 1 and x.dtype == q.dtype for x in (q, k, v))
        self.calls += 1
        for (q0, q1), (k0, k1) in zip(
            itertools.pairwise(cu_q.tolist()), itertools.pairwise(cu_k.tolist()), strict=True
        ):
            assert (q1 - q0 <= max_q, k1 - k0 <= max_k) == (True, True)
            scores = torch.einsum("qhd,kd->hqk", q[q0:q1].double(), k[k0:k1, 0].double()) * scale
            scores = softcap * torch.tanh(scores / softcap) if softcap else scores
            yield slice(q0, q1), slice(k0, k1), scores, window_mask(q1 - q0, k1 - k0, left, 0 if causal else right)

    def _flash_attn_varlen_forward(
        self, q, k, v, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, dropout_p, softmax_scale, causal,
        window_size_left=-1, window_size_right=-1, softcap=0.0, alibi_slopes=None,
    ):  # fmt: skip
        o, lse = torch.empty_like(q), torch.empty(q.shape[1], len(q))
        shapes = cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k
        for rows, keys, scores, mask in self._sequences(
            q, k, v, *shapes, softmax_scale, causal, window_size_left, window_size_right, softcap
        ):
            scores = scores.masked_fill(~mask, -torch.inf)
            lse[:, rows] = scores.logsumexp(2).nan_to_num(neginf=torch.inf)  # as the kernel has it without keys
            o[rows] = torch.einsum("hqk,kd->qhd", scores.softmax(2).nan_to_num(), v[keys, 0].double())
        return o, lse, None, None

    def _flash_attn_varlen_backward(
        self, dout, q, k, v, out, softmax_lse, dq, dk, dv, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k,
        dropout_p, softmax_scale, causal, window_size_left, window_size_right, softcap, alibi_slopes, deterministic,
    ):  # fmt: skip
        assert softmax_lse.is_contiguous()
        assert dout.shape == out.shape == q.shape
        shapes = cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k
        delta = (dout.double() * out.double()).sum(2).T
        for rows, keys, scores, mask in self._sequences(
            q, k, v, *shapes, softmax_scale, causal, window_size_left, window_size_right, softcap
        ):
            p = (scores - softmax_lse[:, rows, None]).exp().masked_fill(~mask, 0)
            ds = p * (torch.einsum("qhd,kd->hqk", dout[rows].double(), v[keys, 0].double()) - delta[:, rows, None])
            ds = ds * softmax_scale * (1 - (scores / softcap) ** 2 if softcap else 1)
            dq[rows] = torch.einsum("hqk,kd->qhd", ds, k[keys, 0].double())
            dk[keys, 0] = torch.einsum("hqk,qhd->kd", ds, q[rows].double())
            dv[keys, 0] = torch.einsum("hqk,qhd->kd", p, dout[rows].double())


@pytest.fixture
def stand_in(monkeypatch):
    made = StandIn()
    monkeypatch.setattr(kernels, "kernel_for", lambda device: kernels.FlashAttn(made))
    return made


def pairs_of(n, q0, q1, k0, k1, lo, hi):
    q, k = torch.arange(n)[:, None], torch.arange(n)
    return (q >= q0) & (q < q1) & (k >= k0) & (k < k1) & (k - q >= lo) & (k - q <= hi)


def random_slice(draw, n):
    return [bound for span in ((0, n + 1), (0, n + 1), (-n, n)) for bound in sorted(draw.sample(range(*span), 2))]


def test_the_pieces_of_a_slice_hold_each_pair_once():
    draw, kinds = random.Random(0), set()
    for _ in range(2000):
        wanted = pairs_of(9, *random_slice(draw, 9))
        if not wanted.any():
            continue
        q, k = wanted.nonzero().T
        found = torch.zeros(9, 9, dtype=torch.int64)
        for p in segments.pieces(
            *(int(bound) for bound in (q.min(), q.max() + 1, k.min(), k.max() + 1, (k - q).min(), (k - q).max()))
        ):
            mask = window_mask(p.q1 - p.q0, p.k1 - p.k0, *p.window)
            assert mask.any(1).all()
            found[p.q0 : p.q1, p.k0 : p.k1] += mask.flip(0, 1) if p.backwards else mask
            kinds.add((min(p.window[0], 0), p.window[1], p.backwards))
        assert found.equal(wanted.long())
    assert len(kinds) == 4


def check_random_case(seed, dtype, tolerance, softcap=None):
    draw = random.Random(seed)
    torch.manual_seed(seed)
    lengths = [draw.randint(2, 70) for _ in range(draw.randint(1, 3))]
    slices = [
        [random_slice(draw, n) for _ in range(draw.randint(0, 4))] + [[0, n, 0, n, -draw.randint(0, n), 0]]
        for n in lengths
    ]
    mask = torch.block_diag(*(sum(pairs_of(n, *s) for s in each) for n, each in zip(lengths, slices, strict=True))) > 0
    kv_heads, group, d, dv = draw.randint(1, 3), draw.randint(1, 3), draw.choice([5, 8, 16]), draw.choice([3, 16])
    shape = {"heads": kv_heads * group, "kv_heads": kv_heads, "head_dim": d, "value_dim": dv, "dtype": dtype}
    plan = dcp_attn.plan(lengths, slices, backend="torch", **shape)
    sizes = [(kv_heads * group, d), (kv_heads, d), (kv_heads, dv)]
    inputs = [torch.randn(heads, sum(lengths), dim).to(dtype).transpose(0, 1).requires_grad_() for heads, dim in sizes]
    sinks = torch.randn(kv_heads * group, requires_grad=True) if seed % 2 else None
    scale, outputs = draw.choice([None, 0.3, -0.2]), 1 + seed % 3 // 2
    got = dcp_attn.attention(*inputs, plan, scale, softcap, sinks, return_lse=True)
    expected = plain.attention(*inputs, mask, scale, softcap, sinks)
    weights = [torch.randn_like(x) for x in got[:outputs]]
    weights[0][::3] = 0  # rows that only the LSE's gradient reaches
    inputs += [sinks] if seed % 2 else []
    got += torch.autograd.grad(got[:outputs], inputs, weights)
    expected += torch.autograd.grad(expected[:outputs], inputs, [x.double() for x in weights])
    for pair in zip(got, expected, strict=True):
        assert_close(*pair, tolerance)


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.bfloat16, 2e-2), (torch.float16, 2.5e-3)]
)
def test_the_mapping_is_exact_on_a_stand_in(stand_in, dtype, tolerance):
    for seed in range(24):
        check_random_case(seed, dtype, tolerance, softcap=2.0 if seed % 4 == 0 else None)


def test_the_mapping_is_exact_on_pytorchs_kernel_for_cpus(monkeypatch):
    monkeypatch.setattr(kernels.OnCpu, "ROWS", 16)
    monkeypatch.setattr(attend, "_MOST_ROWS", 200)
    for seed in range(24):
        check_random_case(seed, torch.float32, 2e-5)
    with pytest.raises(ValueError, match="no soft cap: install flash-attn"):
        check_random_case(0, torch.float32, 2e-5, softcap=2.0)


def test_many_sequences_take_few_calls(stand_in):
    lengths = list(range(1, 60))
    plan = dcp_attn.plan(lengths, "lambda:sink_tokens=3,window=20", backend="torch", **SHAPE)
    dcp_attn.attention(*(torch.randn(sum(lengths), heads, 8) for heads in (4, 2, 2)), plan)
    assert stand_in.calls == 3


def test_a_query_without_keys_gives_zeros():
    plan = dcp_attn.plan([6, 3], [[[0, 2, 0, 6, None, None]], []], backend="torch", **SHAPE)
    inputs = [torch.randn(9, heads, 8, requires_grad=True) for heads in (4, 2, 2)]
    o, lse = dcp_attn.attention(*inputs, plan, return_lse=True)
    dq, dk, _ = torch.autograd.grad(o.sum(), inputs)
    assert (lse[2:] == -torch.inf).all()
    assert not torch.cat([o[2:].flatten(), dq[2:].flatten(), dk[6:].flatten()]).any()


@pytest.mark.parametrize("window", [segments.FULL, segments.CAUSAL, (7, 0)])
def test_pytorch_accepts_the_calls_on_fake_gpu_tensors(window):
    with FakeTensorMode():
        q, k, v = (
            torch.empty(n, heads, 64, dtype=torch.bfloat16, device=GPU) for n, heads in ((30, 4), (50, 1), (50, 1))
        )
        starts = torch.empty(3, dtype=torch.int32, device=GPU)
        sequences = kernels.Sequences(([0, 10, 30], [0, 25, 50]), (starts, starts), (20, 25), window)
        o, lse = kernels.Fused().forward(q, k, v, sequences, 0.1, 0)
        gradients = kernels.Fused().backward([o, q, k, v, o, lse], sequences, 0.1, 0)
    assert (o.shape, lse.shape, lse.dtype) == (q.shape, (4, 30), torch.float32)
    assert [(x.shape, x.device) for x in gradients] == [(x.shape, GPU) for x in (q, k, v)]


def test_attention_traces_on_fake_gpu_tensors():
    plan = dcp_attn.plan([30])
    with FakeTensorMode(allow_non_fake_inputs=True):
        q, k = (torch.empty(30, heads, 128, dtype=torch.bfloat16, device=GPU) for heads in (8, 2))
        assert dcp_attn.attention(q, k, k, plan).device == GPU
        with pytest.raises(ValueError, match="must be where q is"):
            dcp_attn.attention(q, k, torch.empty(30, 2, 128), plan)


def test_a_build_without_cuda_gives_gpus_pytorchs_kernels(monkeypatch):
    monkeypatch.setattr(_native, "HAS_CUDA", False)
    assert isinstance(_runtime.choose_backend("auto", GPU, torch.bfloat16), TorchBackend)
    with pytest.raises(ValueError, match="no kernels for float32"):
        _runtime.choose_backend("auto", GPU, torch.float32)
    with pytest.raises(ValueError, match="did you mean 'torch'"):
        dcp_attn.plan([3], backend="troch")


@pytest.mark.skipif(torch.cuda.is_available(), reason="it is about a machine without a GPU")
def test_own_kernels_that_cannot_start_are_an_error_or_a_warning(monkeypatch):
    monkeypatch.setattr(_native, "HAS_CUDA", True)
    with pytest.raises(ValueError, match="CUDA is not available"):
        _runtime.choose_backend("native", GPU, torch.bfloat16)
    with pytest.warns(UserWarning, match="in place of its own: CUDA is not available"):
        assert isinstance(_runtime.choose_backend("auto", GPU, torch.bfloat16), TorchBackend)


def test_flash_attn_is_used_where_it_is_installed(monkeypatch):
    assert isinstance(kernels.kernel_for(GPU), kernels.Fused) or kernels.importlib.util.find_spec("flash_attn")
    interface = types.SimpleNamespace(_wrapped_flash_attn_varlen_forward=None)
    monkeypatch.setattr(
        kernels,
        "importlib",
        types.SimpleNamespace(util=types.SimpleNamespace(find_spec=bool), import_module=lambda _: interface),
    )
    assert isinstance(kernels.kernel_for(GPU), kernels.FlashAttn)
