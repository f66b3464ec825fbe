"""What stands in for a GPU in verl, which loads this through VERL_USE_EXTERNAL_MODULES."""

import os
import sys
import types

import fsdp_on_cpus  # noqa: F401
import torch
import transformers
from verl.plugin.platform.platform_cuda import PlatformCUDA
from verl.plugin.platform.platform_manager import set_platform


class Device(types.ModuleType):
    """torch.cpu, with the figures and the random state that verl asks of torch.cuda."""

    get_rng_state, set_rng_state = staticmethod(torch.get_rng_state), staticmethod(torch.set_rng_state)

    def __getattr__(self, name):
        if name.startswith("__") or hasattr(torch.cpu, name):
            return getattr(torch.cpu, name)
        return lambda *_, **__: {"mem_get_info": (0, 0), "get_device_name": "CPU"}.get(name, 0)


class Platform(PlatformCUDA):
    device_name, device_module = "cpu", Device("cpu")

    def current_device(self):
        return torch.device("cpu")

    def communication_backend_name(self):
        return "gloo"

    def set_allocator_settings(self, settings):
        pass


def without_gpu_arguments():
    init, load = torch.distributed.init_process_group, transformers.AutoModelForTokenClassification.from_pretrained
    torch.distributed.init_process_group = lambda backend=None, **more: init("gloo", **more)
    # verl asks for FlashAttention in the critic, whatever the config says.
    transformers.AutoModelForTokenClassification.from_pretrained = lambda **arguments: load(
        **arguments | {"attn_implementation": "sdpa"}
    )


set_platform(Platform())
without_gpu_arguments()
os.environ["VERL_ENGINE_DEVICE"] = "cuda"
sys.modules["megatron"] = None  # verl would take the Megatron of the other tests for one that it can use
