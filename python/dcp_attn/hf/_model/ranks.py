"""Which ranks may compute one another's tokens: those that get different data and hold the same weights."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..._attention.options import Options
from ..._comm.group import Group, group_of
from .._patches import peft, transformers
from .._patches.methods import Function
from . import description
from .state import State
from .survey import Survey

READY, MUST_COMPARE, MUST_PROBE = range(3)

_SAMPLED_WEIGHTS, _SAMPLED_VALUES = 64, 1 << 12  # in each call. The sample moves on, so that all are seen in time.
# Of a sum, over the norm. Optimizers may round differently on each rank.
_TOLERANCE = {torch.bfloat16: 3e-2, torch.float16: 4e-3}
_REFUSED_DIMENSIONS = {"pp": "pipeline", "cp": "context", "sp": "sequence"}


def _tensor_parallel_place(state: State) -> int | None:
    """This rank's among the ranks that split each weight and get the same batch, if the model is split so."""
    survey, meshes = state.surveyed(), [transformers.mesh_of(state.model)]
    meshes += [each.device_mesh for each in survey.weights() if hasattr(each, "device_mesh")]
    place = None
    for mesh in dict.fromkeys(each for each in meshes if each is not None):
        for dimension in (each for each in range(mesh.ndim) if mesh.size(each) > 1):
            name = mesh.mesh_dim_names[dimension] if mesh.mesh_dim_names else ""
            if name in _REFUSED_DIMENSIONS:
                raise state.refusal(f"it has {_REFUSED_DIMENSIONS[name]} parallelism; turn that off, or pass group=")
            if name in ("tp", "tensor", "model") or (not survey.is_sharded and mesh is not meshes[0] and name != "ep"):
                place = mesh.get_local_rank(dimension)
    return place


def options_of(state: State) -> tuple[Group, Options]:
    """A collective call, the first time."""
    options = state.settings.options
    assert options is not None
    world = group_of(options.group, options.timeout)
    if state.group is None or (state.group[0] is not world and max(state.group[0].size, world.size) > 1):
        group, place = world, None if world.size == 1 else _place_or_error(state, options)
        places = world.gather("the first call of the model", place, options.timeout)
        if len(set(places)) > 1:
            if options.group is not None:
                raise state.refusal("the ranks of `group` hold different parts of its weights: leave out group=")
            alike = [rank for rank, each in enumerate(places) if each == place]
            own: Any = dist.new_group(alike, use_local_synchronization=True) if len(alike) > 1 else Group(None)
            group = group_of(own, options.timeout)
        # Timed kernels would give each group rates of its own, and the groups must make equal plans.
        profile = "h100" if place is not None and options.profile is None else options.profile
        state.group = world, group, replace(options, group=group, profile=profile)
    return state.group[1], state.group[2]


def _place_or_error(state: State, options: Options) -> int | Exception | None:
    try:
        return _tensor_parallel_place(state)
    except ValueError as error:
        return error if options.group is None else None


def shared_weights(state: State, survey: Survey) -> list[Tensor]:
    """Those that compute other ranks' tokens. Sharded ones are gathered from the same shards on every rank."""
    if survey.is_sharded:
        return []
    head, idle = state.model.get_output_embeddings(), set(map(id, peft.idle_weights(survey.adapters)))
    weights = survey.weights() + ([] if head is None else list(head.parameters()))
    return [x for x in weights if id(x) not in idle and not x.is_meta and not hasattr(x, "__tensor_flatten__")]


def _summary(parts: Sequence[Tensor], device: torch.device) -> Tensor:
    """[parts, 2]: the sum and the norm of each."""
    pairs = [x.to(device) for part in map(Tensor.float, parts) for x in (part.sum(), torch.linalg.vector_norm(part))]
    return torch.stack(pairs).view(-1, 2) if pairs else torch.zeros(0, 2, device=device)


def sample(weights: Sequence[Tensor], turn: int, device: torch.device) -> Tensor:
    """It also finds a change through `.data`, which no version counts."""
    stride = -(-len(weights) // _SAMPLED_WEIGHTS) or 1
    flat = [x.data.reshape(-1) for x in weights[turn % stride :: stride]]
    starts = [turn // stride * _SAMPLED_VALUES % max(len(x) - _SAMPLED_VALUES + 1, 1) for x in flat]
    parts = [x[start : start + _SAMPLED_VALUES].to(device) for x, start in zip(flat, starts, strict=True)]
    if len({x.dtype for x in parts}) != 1:
        return _summary(parts, device)
    table = pad_sequence(parts, batch_first=True).float()
    return torch.stack([table.sum(1), torch.linalg.vector_norm(table, dim=1)], 1)


def differences(one: NDArray[Any], other: NDArray[Any], weights: Sequence[Tensor]) -> NDArray[np.bool_]:
    """For each row of two summaries."""
    if one.shape != other.shape:
        return np.ones(len(one) + 1, bool)
    tolerance = max((_TOLERANCE.get(dtype, 1e-4) for dtype in {x.dtype for x in weights}), default=0)
    found: NDArray[np.bool_] = (np.abs(one - other) > tolerance * one[:, 1:] + 1e-6 * np.abs(one)).any(1)
    return found


def count_edits(state: State, weights: Sequence[Tensor]) -> int:
    """The weights that have been written to since the last call."""
    versions = {id(x): x._version for x in weights if not x.is_inference()}
    edits = sum(state.versions.get(key, version) != version for key, version in versions.items())
    state.versions, state.edits = state.versions | versions, state.edits + edits
    return edits


def unlike(what: str, first: object, theirs: object, rank: int) -> ValueError:
    return ValueError(
        f"ranks share their tokens, so they must call the model alike, but {what} is {first} on rank 0 and {theirs} on "
        f"rank {rank}"
    )


def other_weights(what: str, one: int, other: int) -> ValueError:
    return ValueError(
        f"ranks compute one another's tokens, so they must hold the same weights, but {what} differs between ranks "
        f"{one} and {other}. Give all ranks the same seed or checkpoint, or wrap the model in DDP before its first "
        "call. If only some ranks hold copies of one another, pass those as group="
    )


def _refuse_other_weights(state: State, group: Group, timeout: float, failure: Exception | None) -> None:
    """A collective call, which compares all weights."""
    weights = shared_weights(state, state.surveyed()) if group.size > 1 else []
    mine = _summary([x.data for x in weights], torch.device("cpu")).numpy()
    try:
        active = peft.active(state.surveyed().adapters)
    except ValueError as error:
        active, failure = [], failure or error
    found = group.gather("the comparison of the model's weights", failure or (active, mine), timeout)
    adapters, everyone = zip(*found, strict=True)
    for rank, theirs in enumerate(everyone):
        if adapters[rank] != adapters[0]:
            raise unlike("adapters", adapters[0], adapters[rank], rank)
        for index in np.flatnonzero(differences(everyone[0], theirs, weights))[:1]:
            names = (name for name, x in state.model.named_parameters() if x is weights[index])
            what = next(names) if len(theirs) == len(mine) == len(everyone[0]) else "the number of weights"
            raise other_weights(what, 0, rank)


def readiness(state: State, device: torch.device) -> int:
    kind = state.kind_on(survey := state.surveyed(), device)
    if kind not in state.descriptions:
        return MUST_PROBE
    return READY if state.agreed == (kind, survey.modules) else MUST_COMPARE


def bring_up_to_date(
    state: State, stock: Function, device: torch.device, group: Group, timeout: float, need: int
) -> None:
    """A collective call, once the model has changed on any rank. Sharded weights need all ranks to probe together."""
    failure = None
    try:
        description.update(state, stock, device, need == MUST_PROBE and state.surveyed().is_sharded)
    except ValueError as error:
        failure = error
    _refuse_other_weights(state, group, timeout, failure)
    state.agreed = state.kind_on(state.surveyed(), device), state.surveyed().modules
