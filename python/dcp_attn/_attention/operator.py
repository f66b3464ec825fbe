"""Attention as an operator of PyTorch, and the paper's interface to it."""

from typing import Any, Literal, overload

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from .. import _native
from .._comm.group import group_of
from .._torch.autograd import next_node_number, running_node_number
from .plan import Layout
from .runtime import look_up

_DEVICES = ("cpu", "cuda")


def _outputs(q: Tensor, k: Tensor, v: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    """O, the LSE, and the pass's number, by which the ranks later see that they are in the same call's backward."""
    number = torch.empty((), dtype=torch.int64, device="cpu")
    return q.new_empty(*q.shape[:2], v.shape[-1]), q.new_empty(q.shape[:2], dtype=torch.float32), number


def _gradients(
    q: Tensor, k: Tensor, v: Tensor, sinks: Tensor | None, *_: object
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    dsinks = q.new_zeros(0 if sinks is None else q.shape[1], dtype=torch.float32)
    return q.new_empty(q.shape), k.new_empty(k.shape), v.new_empty(v.shape), dsinks


@torch.library.custom_op("dcp::forward", mutates_args=(), device_types=_DEVICES)
def _forward(
    q: Tensor, k: Tensor, v: Tensor, sinks: Tensor | None, handle: Tensor, scale: float | None, softcap: float | None
) -> tuple[Tensor, Tensor, Tensor]:
    o, lse, number = _outputs(q, k, v)
    tensors = {"q": q, "k": k, "v": v, "o": o, "lse": lse} | ({} if sinks is None else {"sinks": sinks})
    number.fill_(look_up(handle).run(_native.FORWARD, tensors, scale, softcap))
    return tensors["o"], tensors["lse"], number


@torch.library.custom_op("dcp::backward", mutates_args=(), device_types=_DEVICES)
def _backward(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    sinks: Tensor | None,
    handle: Tensor,
    o: Tensor,
    lse: Tensor,
    number: Tensor,
    d_o: Tensor,
    dlse: Tensor | None,
    scale: float | None,
    softcap: float | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    dq, dk, dv, dsinks = _gradients(q, k, v, sinks)
    tensors = {"q": q, "k": k, "v": v, "o": o, "lse": lse, "d_o": d_o, "dq": dq, "dk": dk, "dv": dv}
    tensors |= {} if sinks is None else {"sinks": sinks, "dsinks": dsinks}
    tensors |= {} if dlse is None else {"dlse": dlse}
    look_up(handle).run(_native.BACKWARD, tensors, scale, softcap, int(number))
    return tensors["dq"], tensors["dk"], tensors["dv"], tensors.get("dsinks", dsinks)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    ctx.save_for_backward(*inputs[:5], *output)
    ctx.set_materialize_grads(False)
    ctx.scores = inputs[5:]
    # Checkpointing and offloading drop or copy what is saved, and only this very tensor keeps the plan alive.
    ctx.handle = inputs[4]


def _differentiate(ctx: Any, d_o: Tensor | None, dlse: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
    saved = ctx.saved_tensors
    dq, dk, dv, dsinks = _backward(*saved, torch.zeros_like(saved[5]) if d_o is None else d_o, dlse, *ctx.scores)
    return dq, dk, dv, None if saved[3] is None else dsinks, None, None, None


_forward.register_fake(_outputs)
_backward.register_fake(_gradients)
_forward.register_autograd(_differentiate, setup_context=_remember)


@overload
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    plan: Layout,
    scale: float | None = None,
    softcap: float | None = None,
    sink_logits: Tensor | None = None,
    return_lse: Literal[False] = False,
) -> Tensor: ...


@overload
def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    plan: Layout,
    scale: float | None = None,
    softcap: float | None = None,
    sink_logits: Tensor | None = None,
    *,
    return_lse: Literal[True],
) -> tuple[Tensor, Tensor]: ...


def attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    plan: Layout,
    scale: float | None = None,
    softcap: float | None = None,
    sink_logits: Tensor | None = None,
    return_lse: bool = False,
) -> Tensor | tuple[Tensor, Tensor]:
    """Attention over the whole batch, from this rank's tokens. All ranks call it, and its backward, in one order.

    `plan` is a Plan or a BatchPlan.
    `q` is [tokens, heads, head_dim], `k` is [tokens, kv_heads, head_dim] and `v` is [tokens, kv_heads, value_dim],
    in the plan's type; under autocast they are cast to it. `scale` defaults to 1 / sqrt(head_dim). With `softcap`, a
    score s becomes softcap * tanh(s / softcap). `sink_logits` is [heads]: one more logit in each softmax's
    denominator. The LSE is [tokens, heads] in fp32, and is differentiable too.
    """
    if not isinstance(plan, Layout):
        raise TypeError(f"plan must be a Plan, not {type(plan).__name__}; of several, pass the layer's own")
    if q.device.type not in _DEVICES:
        raise ValueError(f"DCP has no kernels for {q.device.type} tensors: it runs on CPUs and CUDA")
    if any(x is not None and x.device != q.device for x in (k, v, sink_logits)):
        raise ValueError(f"k, v and sink_logits must be where q is, on {q.device}")
    for name, x in (("q", q), ("k", k), ("v", v)):
        if x.dim() != 3:
            raise ValueError(f"{name} must be [tokens, heads, dim], not {list(x.shape)}")
    if torch.is_autocast_enabled(q.device.type):
        q, k, v = q.to(plan.first.dtype), k.to(plan.first.dtype), v.to(plan.first.dtype)
    if sink_logits is not None and sink_logits.shape != q.shape[1:2]:
        raise ValueError(f"sink_logits must be {list(q.shape[1:2])}, one per head, not {list(sink_logits.shape)}")
    sinks = None if sink_logits is None else sink_logits.float().contiguous()
    o: Tensor
    o, lse, _ = _forward(q, k, v, sinks, plan.first.handle, scale, softcap)
    return (o, lse) if return_lse else o


class DCPExecutor:
    """Holds the current batch's plan for all layers, as in the paper."""

    def __init__(self, group: ProcessGroup | None = None) -> None:
        self._group = group_of(group)
        self._plan: Layout | None = None
        self._since = 0  # autograd's count of operations when the plan was prepared

    def prepare(self, plan: Layout) -> None:
        if not isinstance(plan, Layout):
            raise TypeError(f"plan must be a Plan, not {type(plan).__name__}")
        if plan.group is not self._group and max(plan.group.size, self._group.size) > 1:
            raise ValueError("the plan and the executor are for different groups")
        if plan is not self._plan:
            self._plan, self._since = plan, next_node_number()

    def current(self) -> Layout:
        """:meta private:"""
        if self._plan is None:
            raise ValueError("call executor.prepare(plan) first")
        running = running_node_number()
        if running is not None and running < self._since:
            raise ValueError(
                "an earlier batch is being recomputed, and the executor has since been given another plan; "
                "pass the plan itself to DCPAttn.apply"
            )
        return self._plan


class DCPAttn:
    """The paper's attention call."""

    @staticmethod
    def apply(executor: DCPExecutor | Layout, q: Tensor, kv: Tensor) -> Tensor:
        """`q` is [tokens, heads, dim] and `kv` is [tokens, 2, kv_heads, dim]. A plan may stand for the executor."""
        if kv.dim() != 4 or kv.shape[1] != 2:
            raise ValueError(f"kv must be [tokens, 2, kv_heads, dim], not {list(kv.shape)}")
        k, v = kv.unbind(1)
        return attention(q, k, v, executor.current() if isinstance(executor, DCPExecutor) else executor)
