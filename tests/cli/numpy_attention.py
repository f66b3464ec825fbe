"""Attention in NumPy's fp64, and folders of inputs for it."""

import numpy as np

RESULTS = ("o", "lse", "dq", "dk", "dv")


def write_inputs(folder, tokens, heads=4, kv_heads=2, dim=24, value_dim=16, **replaced):
    random = np.random.default_rng(0)
    shapes = {"q": (heads, dim), "k": (kv_heads, dim), "v": (kv_heads, value_dim), "do": (heads, value_dim)}
    arrays = {name: random.standard_normal((tokens, *shape)) for name, shape in shapes.items()}
    for name, change in replaced.items():
        arrays[name] = change(arrays.get(name))
    folder.mkdir(exist_ok=True)
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array.astype(np.float32))
    return {name: array.astype(np.float32).astype(np.float64) for name, array in arrays.items()}


def causal(lengths, window=None):
    sequence = np.repeat(np.arange(len(lengths)), lengths)
    back = np.subtract.outer(np.arange(len(sequence)), np.arange(len(sequence)))
    return (sequence[:, None] == sequence) & (back >= 0) & (back < (window or len(sequence)))


def attention(x, mask, scale=None, softcap=None):
    group = x["q"].shape[1] // x["k"].shape[1]
    q, do, k, v = x["q"], x["do"], x["k"].repeat(group, 1), x["v"].repeat(group, 1)
    scale = scale or q.shape[2] ** -0.5
    scores, slope = scale * np.einsum("qhd,khd->hqk", q, k), scale
    if softcap:
        slope = scale / np.cosh(scores / softcap) ** 2
        scores = softcap * np.tanh(scores / softcap)
    scores = np.where(mask, scores, -np.inf)
    sinks = x.get("sinks", np.full(q.shape[1], -np.inf))[:, None]
    lse = np.logaddexp(np.logaddexp.reduce(scores, 2), sinks)
    p = np.exp(scores - lse[..., None])
    o = np.einsum("hqk,khd->qhd", p, v)
    delta = (o * do).sum(2).T
    ds = p * (np.einsum("qhd,khd->hqk", do, v) - delta[..., None]) * slope

    def by_kv_head(array):
        return array.reshape(len(array), -1, group, array.shape[2]).sum(2)

    return {
        "o": o,
        "lse": lse.T,
        "dq": np.einsum("hqk,khd->qhd", ds, k),
        "dk": by_kv_head(np.einsum("hqk,qhd->khd", ds, q)),
        "dv": by_kv_head(np.einsum("hqk,qhd->khd", p, do)),
        "dsinks": -(np.exp(sinks - lse) * delta).sum(1),
    }


def assert_outputs(folder, expected, names=RESULTS):
    for name in names:
        got = np.load(folder / f"{name}.npy")
        assert got.dtype == np.float32
        assert got.shape == expected[name].shape
        assert np.abs(got - expected[name]).max() <= 2e-5 * np.abs(expected[name]).max(), name
