"""Runs all ranks of a plan on threads of one process, with any back end, against attention in fp64."""

import collections
import math
import queue
import random
from concurrent.futures import ThreadPoolExecutor
from ctypes import byref

import plain
import torch
from dcp_attn import _native, masks
from dcp_attn._attention.runtime import needs_of
from dcp_attn._comm.transport import Transport
from dcp_attn._kernels.base import RankPass, Scores

STRATEGIES = ("auto", "hypergraph", "ring", "zigzag", "ulysses", "usp", "allgather", "hybrid", "packed", "document")
TOLERANCES = {torch.float32: 2e-5, torch.bfloat16: 2e-2, torch.float16: 2.5e-3}


def native_plan(lengths, mask, devices, per_node=0, dtype=torch.float32, tflops=None, options=None, **shape):
    operator = _native.sized(_native.Operator, shape | {"dtype": _native.DTYPES.index(dtype)})
    cluster = _native.sized(_native.Cluster, {"devices": devices, "devices_per_node": per_node})
    _native.call("dcp_cluster_preset", byref(cluster), b"h100")
    if tflops:
        cluster.forward_tflops = cluster.backward_tflops = tflops
        cluster.fill_rows = 0
    choices = _native.plan_options(options or {})
    batch = masks.builders.batch_of(lengths, mask)
    return _native.Handle("dcp_plan_create", "dcp_plan_release", batch, *map(byref, (operator, cluster, choices)))


class Queues(Transport):
    """Sends are read as late as they may be, and receives spoil their place at once."""

    def __init__(self, queues, rank):
        self.queues, self.rank = queues, rank

    def launch(self, workspace, messages):
        self.round = [(is_send, peer, workspace[where]) for is_send, peer, where in messages]
        for is_send, _, data in self.round:
            if not is_send:
                data.fill_(255)

    def wait(self):
        for is_send, peer, data in sorted(self.round, key=lambda m: not m[0]):
            if is_send:
                self.queues[self.rank, peer].put(data.clone())
            else:
                data.copy_(self.queues[peer, self.rank].get(timeout=300))


def run_ranks(backend, needs, plan, devices, whole, scores, scratch_bytes=0):
    """From the whole batch's inputs to its outputs, by name; and the passes that were run."""
    spans = _native.array_of(_native.Span, "dcp_layout_spans", _native.layout_of(plan))
    owners = torch.tensor([s.device for s in spans for _ in range(s.start, s.end)], device=needs.device)
    queues = {(a, b): queue.Queue() for a in range(devices) for b in range(devices)}
    shares = [[RankPass(plan, rank, i, "sinks" in whole, scratch_bytes) for i in range(2)] for rank in range(devices)]
    passes = [[backend.prepare(needs, share) for share in each] for each in shares]
    outputs = {"o": whole["d_o"], "lse": whole["d_o"][..., 0].float(), **{f"d{x}": whole[x] for x in "qkv"}}

    def run(rank):
        tensors = {name: x[owners == rank] if x.dim() > 1 else x for name, x in whole.items()}
        tensors |= {name: torch.full_like(x[owners == rank], math.nan) for name, x in outputs.items()}
        tensors |= {"dsinks": torch.zeros_like(whole["sinks"])} if "sinks" in whole else {}
        for each in passes[rank]:
            workspace = torch.full((-(-each.workspace_bytes // 4) * 4,), 255, dtype=torch.uint8, device=needs.device)
            each.run(tensors, workspace, scores, Queues(queues, rank))
        return tensors

    with ThreadPoolExecutor(devices) as pool:
        found = list(pool.map(run, range(devices)))
    results = collections.defaultdict(int, {name: torch.empty_like(x) for name, x in outputs.items()})
    for rank, tensors in enumerate(found):
        for name in outputs:
            results[name][owners == rank] = tensors[name]
        results["dsinks"] += tensors.get("dsinks", 0)
    return results, [each for pair in passes for each in pair]


def pairs_of(n, q0, q1, k0, k1, lo, hi):
    q, k = torch.arange(n)[:, None], torch.arange(n)
    return (q >= q0) & (q < q1) & (k >= k0) & (k < k1) & (k - q >= lo) & (k - q <= hi)


def random_mask(draw, n, has_windows):
    """Slices in which every query has a key."""

    def bounds(low, high):
        return sorted(draw.choices(range(low, high), k=2))

    if not has_windows:
        return [[0, n, 0, n, -n, draw.choice([0, 0, n, draw.randrange(n)])]]
    others = [[*bounds(0, n + 1), *bounds(0, n + 1), *bounds(-n, n)] for _ in range(draw.choice([0, 0, 3, 9]))]
    return [[0, n, 0, n, -draw.choice([n, 5, draw.randrange(n)]), draw.choice([0, 0, 5])], *others]


def check_random_case(
    backend, seed, dtype=torch.float32, device="cpu", longest=90, dims=(3, 8, 16), bounded=False, small=False
):
    """Returns the passes, or None if the strategy does not apply to what was drawn."""
    draw, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    lengths = [draw.choice([1, draw.randint(2, longest), longest]) for _ in range(draw.randint(1, 4))] + [9]
    lengths = lengths[-1:] if small else lengths
    has_windows = draw.random() < 0.7 and getattr(backend, "has_windows", True)
    slices = [random_mask(draw, n, has_windows) for n in lengths]
    devices, kv_heads, group, d = (
        draw.choice([1, 2, 3, 4, 6]),
        draw.randint(1, 3),
        draw.randint(1, 4),
        draw.choice(dims),
    )
    devices, slices = (min(devices, 2), [each[:2] for each in slices]) if small else (devices, slices)
    heads, dv = kv_heads * group, draw.choice([d, d, *dims])
    shape = {"heads": heads, "kv_heads": kv_heads, "head_dim": d, "value_dim": dv, "fp32_partials": draw.random() < 0.3}
    options = {"strategy": draw.choice(STRATEGIES).encode()}
    try:
        plan = native_plan(lengths, slices, devices, 2 - devices % 2, dtype, 1e-5, options, **shape)
    except ValueError:
        assert options["strategy"] == b"ulysses"
        return None
    sizes = {"q": (heads, d), "k": (kv_heads, d), "v": (kv_heads, dv), "d_o": (heads, dv)}
    whole = {name: torch.randn(sum(lengths), *size, generator=generator).to(dtype) for name, size in sizes.items()}
    whole["d_o"][::3] = 0  # rows that only the LSE's gradient reaches
    whole |= {"sinks": torch.randn(heads, generator=generator)} if draw.random() < 0.4 else {}
    needs = needs_of(_native.library.dcp_plan_operator(plan)[0], _native.batch_of(plan), torch.device(device))
    for feature in ("dlse", "softcap"):
        wanted = needs._replace(**{feature: draw.random() < 0.3})
        needs = needs if backend.lacks(wanted) else wanted
    whole |= {"dlse": torch.randn(sum(lengths), heads, generator=generator)} if needs.dlse else {}
    scores = Scores(draw.choice([d**-0.5, d**-0.5, -0.2]), 2.0 * needs.softcap)
    bound = max(_native.library.dcp_plan_workspace_bytes(plan, r) for r in range(devices)) + 500_000 if bounded else 0
    on_device = {name: x.to(device) for name, x in whole.items()}
    got, passes = run_ranks(backend, needs, plan, devices, on_device, scores, bound)
    assert not bound or max(each.scratch_bytes for each in passes) <= bound

    seen = torch.block_diag(*(sum(pairs_of(n, *s) for s in each) for n, each in zip(lengths, slices, strict=True))) > 0
    inputs = {name: whole[name].double().requires_grad_() for name in ("q", "k", "v", "sinks") if name in whole}
    o, lse = plain.attention(inputs["q"], inputs["k"], inputs["v"], seen, *scores, inputs.get("sinks"))
    ((o * whole["d_o"]).sum() + (lse * whole.get("dlse", 0)).sum()).backward()
    for name, expected in {"o": o, "lse": lse, **{f"d{name}": x.grad for name, x in inputs.items()}}.items():
        plain.assert_close(got[name], expected, TOLERANCES[dtype], f"{name}, seed {seed}")
    return passes
