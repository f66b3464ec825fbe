"""A back end made of PyTorch's operations and its fused attention, for GPUs that DCP was not built for."""

from .table import TorchBackend

__all__ = ["TorchBackend"]
