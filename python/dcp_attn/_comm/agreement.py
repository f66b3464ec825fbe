"""What the ranks compare in a pass, on their hosts, so that no rows are used between passes that differ."""

import pickle
from collections.abc import Callable
from typing import NamedTuple

from .. import _native
from .._native import DCPError
from .control import ORDER
from .group import Group

CALLS = {_native.FORWARD: "attention", _native.BACKWARD: "attention's backward"}


class Claim(NamedTuple):
    """What one rank is about to do."""

    plan_hash: int
    samples: bytes  # a digest of the batch's tokens, or empty
    #: Which pass of the group this plan first ran in, or 0. It tells plans with equal hashes apart.
    first_pass: int
    #: For a plan that has not run: whether it was made before an equal one that has just run. None if not known.
    overtaken: bool | None
    forward_pass: int  # in backward, the pass that it belongs to
    device: str
    scores: tuple[float, float]
    has_dlse: bool
    failure: str


def _difference(first: Claim, other: Claim) -> str | None:
    if other.plan_hash != first.plan_hash:
        hashes = f"hold different plans ({first.plan_hash:016x} and {other.plan_hash:016x})"
        if first.first_pass and other.first_pass:
            return f"{hashes}. {ORDER}"
        return f"{hashes}: give all ranks the same batch, operator, cluster and options, in the same order"
    if other.samples != first.samples:
        return "were given different samples: all ranks of a group must pass the same batch"
    if other.first_pass != first.first_pass or {first.overtaken, other.overtaken} == {False, True}:
        return f"hold plans that are equal, but were made for different calls. {ORDER}"
    if other.forward_pass != first.forward_pass:
        return f"are in the backward of different calls. {ORDER}"
    if first.failure or other.failure:
        return None
    if other.device != first.device:
        return f"have their tensors on different kinds of device: {first.device} and {other.device}"
    if other.scores != first.scores:
        return f"were given different values of scale and softcap: {first.scores} and {other.scores}"
    return None


def compare(group: Group, which_pass: int, mine: Claim, timeout: float) -> Callable[[], list[Claim]]:
    """What it returns waits for all ranks' claims, and raises a DCPError on every rank if they differ."""
    payload = pickle.dumps(tuple(mine))
    wait = group.start_round(CALLS[which_pass], [payload] * group.size, timeout)

    def finish() -> list[Claim]:
        claims = [mine if each == payload else Claim(*pickle.loads(each)) for each in wait()]
        for rank, claim in enumerate(claims):
            if claim is not claims[0] and (difference := _difference(claims[0], claim)):
                raise DCPError(f"ranks 0 and {rank} {difference}")
        return claims

    return finish
