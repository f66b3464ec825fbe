"""Operations on a plan's layout, for layers other than attention that read more than their own token.

Each takes this rank's rows, [tokens, ...], and is differentiable. All ranks call it, and its backward.

Documents are those of the plan's samples: each completion goes on from its shared prompt. In a plan made from lengths
and masks, or with a mask_fn, a token follows the nearest earlier token that it sees.
"""

import operator

import torch
from torch import Tensor

from .._attention.plan import Layout
from . import gathers

__all__ = ["move", "next_tokens", "previous_tokens"]


def previous_tokens(x: Tensor, plan: Layout, k: int) -> Tensor:
    """[tokens, k, ...]: entry j is the token j + 1 places before, or zeros if that is before the document's start."""
    halo = _halo(x, plan, k, "previous")
    return halo.gather(x, checked=True)[halo.places.on(x.device)[:, None] - 1 - torch.arange(k, device=x.device)]


def next_tokens(x: Tensor, plan: Layout, k: int) -> tuple[Tensor, Tensor]:
    """Values [n, k, ...], where entry j is the token j + 1 places after or zeros, and the row [n] that each is for.

    Without shared prompts, the rows are 0, 1, 2 and so on. A token within k of a prompt's end comes once for each
    completion.
    """
    halo = _halo(x, plan, k, "next")
    places = halo.places.on(x.device)[:, None] + 1 + torch.arange(k, device=x.device)
    return halo.gather(x, checked=True)[places], halo.rows.on(x.device).clone()


def move(x: Tensor, source: Layout, target: Layout) -> Tensor:
    """From the rows that one plan gives this rank to those of another, for the same lengths and group."""
    if source.group is not target.group and source.group.size + target.group.size > 2:
        raise ValueError("both plans must be for the same group")
    gathers.check(x, source, "move", target.identity)
    return gathers.move(source, target)(x, checked=True)


def _halo(x: Tensor, plan: Layout, k: int, side: str) -> gathers.Halo:
    gathers.check(x, plan, f"{side}_tokens", operator.index(k))
    return gathers.halo(plan, side, k)
