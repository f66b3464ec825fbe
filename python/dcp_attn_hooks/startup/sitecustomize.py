"""Python runs this at the start of each process below `python -m dcp_attn.hf`, which puts its folder on PYTHONPATH."""

import importlib.machinery
import importlib.util
import os
import sys

_others = [folder for folder in sys.path if os.path.abspath(folder) != os.path.dirname(__file__)]
if (_hidden := importlib.machinery.PathFinder.find_spec("sitecustomize", _others)) and _hidden.loader:
    _hidden.loader.exec_module(importlib.util.module_from_spec(_hidden))

if importlib.util.find_spec("dcp_attn_hooks"):  # the program may also start a Python that has no DCP
    import dcp_attn_hooks.trainers

    dcp_attn_hooks.trainers.install()
