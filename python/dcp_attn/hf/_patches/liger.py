"""Liger, known for 0.8. Nothing is patched: its forward replaces the model's, and DCP wraps that again.

That forward finds plain cross entropy in chunks, on each rank's own rows. tests/frameworks/test_sharding.py tries it.
"""

from .methods import Function, links, module_of


def has_head(forward: Function) -> bool:
    """Whether it is Liger's forward of a language model, in no wrappers but PyTorch's, Accelerate's and DCP's."""
    places = [module_of(link) for link in links(forward)]
    known = ("torch.", "transformers.", "accelerate.", "dcp_attn.", "liger_kernel.")
    return places[-1].startswith("liger_kernel.transformers.model.") and all(x.startswith(known) for x in places)
