"""The FlashAttention packages' inner calls, with their arguments, in plain fp64. They refuse what those would."""

import itertools
import types

import torch


def _sequences(q, k, v, cu_q, cu_k, max_q, max_k, scale, causal, left, right, softcap):
    """Query i sees keys i + keys - queries - left to i + keys - queries + right."""
    assert q.shape[2] == k.shape[2] == v.shape[2] <= 256
    assert (q.shape[2] % 8, q.shape[1] % k.shape[1], cu_q.dtype, cu_k.dtype) == (0, 0, torch.int32, torch.int32)
    assert (cu_q[-1], cu_k[-1], scale > 0, max_q > 1) == (len(q), len(k), True, True)
    assert all(x.stride(2) == 1 and x.dtype == q.dtype and x.data_ptr() % 16 == 0 for x in (q, k, v))
    left, right = -1 if left is None else left, 0 if causal else -1 if right is None else right
    k, v = (x.double().repeat_interleave(q.shape[1] // k.shape[1], 1) for x in (k, v))
    for (q0, q1), (k0, k1) in zip(itertools.pairwise(cu_q.tolist()), itertools.pairwise(cu_k.tolist()), strict=True):
        assert (q1 - q0 <= max_q, k1 - k0 <= max_k) == (True, True)
        scores = torch.einsum("qhd,khd->hqk", q[q0:q1].double(), k[k0:k1]) * scale
        offset = torch.arange(k0, k1) - torch.arange(q0, q1)[:, None] - (k1 - q1)
        seen = ((offset >= -left) | (left < 0)) & ((offset <= right) | (right < 0))
        assert seen.any(1).all(), "the packages differ in the LSE of a query without keys"
        scores = softcap * torch.tanh(scores / softcap) if softcap else scores
        yield slice(q0, q1), slice(k0, k1), k[k0:k1], v[k0:k1], scores, seen


def _forward(q, k, v, o, *settings):
    lse = torch.empty(q.shape[1], len(q))
    for rows, _, _, values, scores, seen in _sequences(q, k, v, *settings):
        lse[:, rows] = scores.masked_fill(~seen, -torch.inf).logsumexp(2)
        o[rows] = torch.einsum("hqk,khd->qhd", scores.masked_fill(~seen, -torch.inf).softmax(2), values)
    return o, lse, None, None


def _backward(d_o, q, k, v, o, lse, dq, dk, dv, dlse, *settings):
    assert lse.is_contiguous()
    assert d_o.shape == o.shape == q.shape
    scale, softcap = settings[4], settings[8]
    delta = (d_o.double() * o.double()).sum(2).T - (0 if dlse is None else dlse)
    for rows, keys, its_k, its_v, scores, seen in _sequences(q, k, v, *settings):
        p = (scores - lse[:, rows, None]).exp().masked_fill(~seen, 0)
        ds = p * (torch.einsum("qhd,khd->hqk", d_o[rows].double(), its_v) - delta[:, rows, None])
        ds = ds * scale * (1 - (scores / softcap) ** 2 if softcap else 1)
        dq[rows] = torch.einsum("hqk,khd->qhd", ds, its_k)
        for total, weights, x in ((dk, ds, q), (dv, p, d_o)):
            total[keys] = torch.einsum("hqk,qhd->khd", weights, x[rows].double()).unflatten(1, (k.shape[1], -1)).sum(2)


# fmt: off
def _forward_2(q, k, v, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, dropout_p, softmax_scale, causal,
               window_size_left=-1, window_size_right=-1, softcap=0.0, alibi_slopes=None):
    return _forward(q, k, v, torch.empty_like(q), cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, softmax_scale,
                    causal, window_size_left, window_size_right, softcap)


def _backward_2(dout, q, k, v, out, softmax_lse, dq, dk, dv, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k,
                dropout_p, softmax_scale, causal, window_size_left, window_size_right, softcap, alibi_slopes,
                deterministic):
    _backward(dout, q, k, v, out, softmax_lse, dq, dk, dv, None, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k,
              softmax_scale, causal, window_size_left, window_size_right, softcap)


def _forward_3(q, k, v, *, out, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, softmax_scale, is_causal,
               window_size_left, window_size_right, softcap, num_splits):
    return _forward(q, k, v, out, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, softmax_scale, is_causal,
                    window_size_left, window_size_right, softcap)


def _backward_3(dout, q, k, v, out, softmax_lse, dq, dk, dv, *, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k,
                softmax_scale, is_causal, window_size_left, window_size_right, softcap, deterministic):
    _backward(dout, q, k, v, out, softmax_lse, dq, dk, dv, None, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k,
              softmax_scale, is_causal, window_size_left, window_size_right, softcap)


def _forward_4(q, k, v, *, out, return_lse, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, softmax_scale,
               causal, window_size_left, window_size_right, softcap):
    return _forward(q, k, v, out, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k, softmax_scale, causal,
                    window_size_left, window_size_right, softcap)


def _backward_4(q, k, v, out, dout, lse, *, dq, dk, dv, dlse, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k,
                softmax_scale, causal, window_size_left, window_size_right, softcap, deterministic):
    _backward(dout, q, k, v, out, lse, dq, dk, dv, dlse, cu_seqlens_q, cu_seqlens_k, max_seqlen_q, max_seqlen_k,
              softmax_scale, causal, window_size_left, window_size_right, softcap)
# fmt: on


def install(monkeypatch):
    """The three adapters then run on CPU tensors, as if on Hopper."""
    from dcp_attn._kernels import base, flash_attn

    modules = {
        "flash_attn.flash_attn_interface": types.SimpleNamespace(
            _flash_attn_varlen_forward=_forward_2, _flash_attn_varlen_backward=_backward_2
        ),
        "flash_attn.cute.interface": types.SimpleNamespace(_flash_attn_fwd=_forward_4, _flash_attn_bwd=_backward_4),
    }
    monkeypatch.setattr(flash_attn, "_module", modules.get)
    monkeypatch.setattr(
        flash_attn.FlashAttention3, "_operators", types.SimpleNamespace(fwd=_forward_3, bwd=_backward_3)
    )
    monkeypatch.setattr(base.Needs, "major", 9)
