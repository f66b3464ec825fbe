"""With two ranks, Axolotl asks whether two GPUs can reach each other, and loads the model onto one."""

import torch
from axolotl.loaders.model import ModelLoader

set_device_map = ModelLoader._set_device_map_config


def load_onto_cpu(loader):
    loader.cfg.device_map = None
    set_device_map(loader)


ModelLoader._set_device_map_config = load_onto_cpu
torch.cuda.can_device_access_peer = lambda *_: True
