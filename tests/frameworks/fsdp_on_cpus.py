"""What FSDP and offloading ask of a GPU."""

import torch
from torch.distributed.fsdp import _init_utils

_init_utils._check_module_states_for_sync_module_states = lambda _: None  # it wants them on a GPU
torch.Tensor.pin_memory = lambda tensor: tensor
torch.cpu.Stream.synchronize = lambda _: None
