"""ms-swift's ring attention, which these tests never run, uses torch.jit.script. New versions of PyTorch lack that."""

import torch

vars(torch.jit).setdefault("script", lambda function: function)
