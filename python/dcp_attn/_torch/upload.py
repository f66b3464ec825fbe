"""Copies from the host to a device, for which neither waits."""

from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor


def as_tensor(x: NDArray[Any]) -> Tensor:
    """One that autograd can use, also if it is made in inference mode."""
    with torch.inference_mode(False):
        return torch.from_numpy(x)


def upload(x: Tensor | NDArray[Any], device: torch.device) -> Tensor:
    """From memory that is not pinned, a GPU's driver may wait for the stream's earlier work."""
    x = x if isinstance(x, Tensor) else as_tensor(x)
    if device.type == "cuda" and x.is_cpu and not torch.compiler.is_compiling():
        x = x.pin_memory()
    return x.to(device, non_blocking=x.is_cpu)


class Indices:
    """An array that every layer uses. It is uploaded once for each device."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.host = as_tensor(array)
        self._copies: dict[torch.device, Tensor] = {}

    def __len__(self) -> int:
        return len(self.host)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_copies": {}}

    def on(self, device: torch.device) -> Tensor:
        if device.type == "cpu" or torch.compiler.is_compiling():
            return upload(self.host, device)
        if device not in self._copies:
            with torch.inference_mode(False):
                self._copies[device] = upload(self.host, device)
        return self._copies[device]

    def select(self, x: Tensor) -> Tensor:
        """Those rows of `x`."""
        return x.index_select(0, self.on(x.device))
