"""The plug-in for verl: subclasses of its FSDP engines. dcp_attn_hooks.verl puts them in place."""

from .engine import engine_for

__all__ = ["engine_for"]
