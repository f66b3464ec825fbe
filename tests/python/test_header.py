"""The binding is what the headers declare."""

import ctypes
import re
import subprocess
import sys

import pytest
from conftest import ROOT
from dcp_attn import _native


def test_the_binding_is_up_to_date():
    subprocess.run([sys.executable, ROOT / "scripts/generate_binding.py", "--check"], check=True)


def test_structs_are_laid_out_as_the_compiler_does():
    # The GPU's row operations read these as words.
    claims = ["sizeof(dcp_row_op) == 64", "sizeof(dcp_row_part) == 64", "sizeof(dcp_varlen_buffer) == 24"]
    for struct in ctypes.Structure.__subclasses__():
        if struct.__module__ == _native.header.__name__:
            name = "dcp" + re.sub("[A-Z]", lambda capital: "_" + capital[0].lower(), struct.__name__)
            claims.append(f"sizeof({name}) == {ctypes.sizeof(struct)}")
            claims += [f"offsetof({name}, {field}) == {getattr(struct, field).offset}" for field, _ in struct._fields_]
    assert len(claims) > 200
    code = "#include <dcp/dcp.h>\n" + "".join(f'_Static_assert({claim}, "");\n' for claim in claims)
    subprocess.run(["clang", "-fsyntax-only", "-I", ROOT / "include", "-xc", "-"], input=code, text=True, check=True)


def test_arguments_have_the_declared_types():
    batch = _native.Handle("dcp_batch_create", "dcp_batch_destroy")
    with pytest.raises(ValueError, match=str(2**40 + 5)):
        _native.call("dcp_batch_add", batch, 2**40 + 5, None)
    with pytest.raises(ctypes.ArgumentError):
        _native.call("dcp_batch_add", batch, ctypes.c_int32(5), None)
    with pytest.raises(ctypes.ArgumentError):
        _native.call("dcp_cluster_preset", ctypes.byref(_native.Operator()), b"h100")
    with pytest.raises(TypeError, match="no field"):
        _native.plan_options({"efort": 1})
