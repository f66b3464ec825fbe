"""The kernels that compute attention, and the choice among them.

base.py        what a back end is asked for, and what it offers
native.py      DCP's own kernels, which run a plan's instructions as they are
varlen.py      runs a plan as calls of someone else's variable-length kernel, lowered by the library
flash_attn.py  such kernels: FlashAttention-2, -3 and -4
pytorch.py     such kernels: PyTorch's own and cuDNN's; for CPUs, pytorch_cpu.py
rows.py        the gathers and merges around those calls; on a GPU, by triton_rows.py
measure.py     checks and times one back end
choice.py      picks the fastest that is right
"""
