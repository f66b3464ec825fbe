"""Each library's own code for context-parallel attention over causal documents, behind one interface."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import dcp_attn
import deepspeed
import torch
import torch.distributed as dist
from deepspeed.sequence.layer import DistributedAttention
from torch import Tensor
from torch.distributed.tensor.experimental._context_parallel import _attention as torch_ring

from .kernel import attend, attend_backward, by_head, by_token, import_ring_flash_attn

ring_flash_attn = import_ring_flash_attn()
HEADS, KV_HEADS, DIM = 8, 2, 128


@dataclass
class Prepared:
    """For one batch."""

    rows: Tensor  # of the batch, which this rank holds
    step: Callable[[Tensor, Tensor, Tensor, Tensor], Sequence[Tensor]]  # from q, k, v and dO to O, dQ, dK and dV


Library = Callable[[list[int]], Prepared]


def with_autograd(rows: Tensor, forward: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Prepared:
    def step(q: Tensor, k: Tensor, v: Tensor, d_o: Tensor) -> Sequence[Tensor]:
        inputs = [x.detach().requires_grad_() for x in (q, k, v)]
        out = forward(*inputs)
        return out.detach(), *torch.autograd.grad(out, inputs, d_o)

    return Prepared(rows, step)


def starts_of(lengths: list[int]) -> Tensor:
    return torch.tensor([0, *itertools.accumulate(lengths)], dtype=torch.int32)


def contiguous_rows(lengths: list[int]) -> Tensor:
    return torch.arange(sum(lengths)).chunk(dist.get_world_size())[dist.get_rank()]


def zigzag_rows(lengths: list[int]) -> Tensor:
    documents = [x.chunk(2 * dist.get_world_size()) for x in torch.split(torch.arange(sum(lengths)), lengths)]
    return torch.cat([chunks[i] for chunks in documents for i in (dist.get_rank(), -1 - dist.get_rank())])


def by_document(q: Tensor, k: Tensor, v: Tensor, lengths: list[int]) -> Tensor:
    sdpa = partial(torch.nn.functional.scaled_dot_product_attention, is_causal=True, enable_gqa=True)
    documents = zip(*(torch.split(x, lengths) for x in (q, k, v)), strict=True)
    return torch.cat([by_token(sdpa(by_head(q), by_head(k), by_head(v))) for q, k, v in documents])


def ulysses(lengths: list[int]) -> Prepared:
    def local(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        return by_document(q.squeeze(1), k.squeeze(1), v.squeeze(1), lengths)[:, None]

    layer = DistributedAttention(local, dist.group.WORLD)
    return with_autograd(contiguous_rows(lengths), lambda *qkv: layer(*(x[:, None] for x in qkv), 1).squeeze(1))


def zigzag_ring(lengths: list[int]) -> Prepared:
    local = [length // dist.get_world_size() for length in lengths]
    shapes = {"cu_seqlens": starts_of(local), "max_seqlen": max(local), "causal": True}
    return with_autograd(zigzag_rows(lengths), partial(ring_flash_attn.zigzag_ring_flash_attn_varlen_func, **shapes))


def llama3(heads_at_once: int, lengths: list[int]) -> Prepared:
    prepare = ring_flash_attn.llama3_flash_attn_prepare_cu_seqlens
    *shapes, keys = prepare(starts_of(lengths), True, dist.get_rank(), dist.get_world_size())
    forward = partial(ring_flash_attn.llama3_flash_attn_varlen_func, causal=True)
    return with_autograd(contiguous_rows(lengths), lambda *qkv: forward(*qkv, *shapes, heads_at_once, keys))


def pytorch_ring(rotation: str, in_fp32: bool, lengths: list[int]) -> Prepared:
    """It knows no documents, so each has a call of its own."""
    local, group = [length // dist.get_world_size() for length in lengths], dist.group.WORLD
    ring: Any = torch_ring

    def one(q: Tensor, k: Tensor, v: Tensor, d_o: Tensor) -> Sequence[Tensor]:
        out, lse = ring._templated_ring_attention(group, 2, attend, q, k, v, is_causal=True)
        saved = q, k, v, out, lse, True
        return out, *ring._templated_ring_attention_backward(
            group, 2, attend_backward, d_o, "grad_out", *saved, dropout_p=0.0
        )

    def step(*tensors: Tensor) -> Sequence[Tensor]:
        ring.set_rotate_method(rotation)
        ring._cp_options.convert_to_f32 = in_fp32
        found = [
            one(*map(by_head, document)) for document in zip(*(torch.split(x, local) for x in tensors), strict=True)
        ]
        return [torch.cat([by_token(x) for x in parts]) for parts in zip(*found, strict=True)]

    return Prepared(zigzag_rows(lengths), step)


def dcp(backend: str, profile: dict[str, float], lengths: list[int]) -> Prepared:
    """The step plans again, so that planning is timed."""

    def plan() -> dcp_attn.Plan:
        return dcp_attn.plan(lengths, heads=HEADS, kv_heads=KV_HEADS, backend=backend, profile=profile)

    return with_autograd(
        plan().dispatch(torch.arange(sum(lengths))), lambda q, k, v: dcp_attn.attention(q, k, v, plan())
    )


def peers() -> dict[str, dict[str, Library]]:
    """Each with its options."""
    # It would compile an all-reduce through shared memory, which Ulysses does not use and real nodes do not have.
    with mock.patch("deepspeed.comm.torch.build_shm_op", return_value=None):
        deepspeed.init_distributed("gloo", verbose=False)
    settings = itertools.product(("allgather", "alltoall"), {"fp32": True, "bf16": False}.items())
    return {
        "DeepSpeed's Ulysses": {"": ulysses},
        "ring-flash-attn": {
            "zigzag": zigzag_ring,
            **{f"llama3, heads_k_stride={n}": partial(llama3, n) for n in (1, KV_HEADS)},
        },
        "PyTorch's ring": {
            f"{rotation}, sums in {name}": partial(pytorch_ring, rotation, wide) for rotation, (name, wide) in settings
        },
    }
