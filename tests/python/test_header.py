"""The package's mirror of <dcp/dcp.h>, against what clang reads in the header itself."""

import ctypes
import json
import pickle
import re
import subprocess
from pathlib import Path

import dcp_attn
import pytest
import torch
from conftest import ROOT
from dcp_attn import _native
from plain import SHAPE

SOURCE = "\n".join(path.read_text() for path in Path(dcp_attn.__file__).parent.rglob("*.py"))
SCALARS = {f"{u}int{bits}_t": getattr(ctypes, f"c_{u}int{bits}") for u in ("", "u") for bits in (8, 16, 32, 64)}
SCALARS |= {"size_t": ctypes.c_size_t, "double": ctypes.c_double, "float": ctypes.c_float}
POINTERS = ctypes.c_void_p, ctypes.c_char_p, ctypes._Pointer, ctypes._CFuncPtr


def children(node, kind):
    return [each for each in node.get("inner", ()) if each.get("kind") == kind]


@pytest.fixture(scope="module")
def header():
    command = ["clang", "-fsyntax-only", "-Xclang", "-ast-dump=json", ROOT / "include/dcp/dcp.h"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def c_name(struct):
    return "dcp" + re.sub("[A-Z]", lambda capital: "_" + capital[0].lower(), struct.__name__)


def is_same_type(mirror, declared):
    declared = declared.removeprefix("const ")
    if array := re.fullmatch(r"(.*)\[(\d+)\]", declared):
        return getattr(mirror, "_length_", 0) == int(array[2]) and is_same_type(mirror._type_, array[1])
    if issubclass(mirror, ctypes._Pointer):
        return declared.endswith(" *") and is_same_type(mirror._type_, declared[:-2])
    if "*" in declared:
        return issubclass(mirror, POINTERS)
    if issubclass(mirror, ctypes.Structure):
        return c_name(mirror) == declared
    return mirror is SCALARS.get(declared, ctypes.c_int)  # an enum is an int


def test_structs_have_the_headers_fields(header):
    structs = {each.get("name"): children(each, "FieldDecl") for each in children(header, "RecordDecl")}
    mirrors = [each for each in ctypes.Structure.__subclasses__() if each.__module__.startswith("dcp_attn.")]
    assert len(mirrors) > 15
    for mirror in mirrors:
        fields = structs[c_name(mirror)]
        if fields[0]["name"] == "size":  # the library takes such a struct if it ends early
            fields = fields[: len(mirror._fields_)]
        assert [name for name, _ in mirror._fields_] == [field["name"] for field in fields]
        for (name, kind), field in zip(mirror._fields_, fields, strict=True):
            assert is_same_type(kind, field["type"]["qualType"]), f"{c_name(mirror)}.{name}"


def test_constants_have_the_headers_values():
    from dcp_attn._kernels import triton_rows

    plain_names = ["OK", "FORWARD", "BACKWARD", "UNBOUNDED", *(name for name in vars(_native) if name[:4] == "ERR_")]
    values = {name: getattr(_native, name) for name in plain_names}
    values |= {f"OP_{name}": getattr(_native, name) for name in ("ATTENTION", "REDUCE", "COPY", "LAUNCH", "WAIT")}
    values |= {f"BUFFER_{name.replace('_', '').upper() or 'NONE'}": i for i, name in enumerate(_native.BUFFERS)}
    values |= {f"MASK_{name.upper()}": i for i, name in enumerate(_native.MASK_KINDS)}
    values |= {f"EFFORT_{name.upper()}": i for i, name in enumerate(dcp_attn._attention.options.EFFORTS)}
    values |= {dcp_attn._attention.runtime._TYPE_NAMES[dtype].upper(): i for i, dtype in enumerate(_native.DTYPES)}
    values |= {f"ROWS{name}": getattr(triton_rows, name).value for name in ("_SUM", "_FINISH", "_DELTA", "_OUTPUT")}
    claims = [f"DCP_{name} == {value}" for name, value in values.items()]
    claims += [f"DCP_VARLEN_BUFFERS == {len(_native.BUFFERS)}", f"sizeof(dcp_error) == {_native.MESSAGE_BYTES}"]
    # The GPU's row operations read these as words.
    claims += ["sizeof(dcp_row_op) == 64", "sizeof(dcp_row_part) == 64", "sizeof(dcp_varlen_buffer) == 24"]
    code = "#include <dcp/dcp.h>\n" + "".join(f'_Static_assert({claim}, "");\n' for claim in claims)
    subprocess.run(["clang", "-fsyntax-only", "-I", ROOT / "include", "-xc", "-"], input=code, text=True, check=True)


def test_functions_are_called_as_the_header_declares(header, monkeypatch):
    """ctypes passes a bare int as 32 bits, and takes a result for 32 bits unless it is told otherwise."""
    declared = {each["name"]: each for each in children(header, "FunctionDecl")}
    used = set(re.findall(r'(?:library\.|(?:call|Handle)\(\s*"|array_of\([^"]*")(dcp_\w+)', SOURCE))
    assert used <= declared.keys()
    called = set()

    class Checked:
        def __init__(self, name):
            vars(self).update(name=name, real=getattr(_native.library, name))

        def __setattr__(self, name, value):
            setattr(self.real, name, value)

        def __call__(self, *arguments):
            result = declared[self.name]["type"]["qualType"].partition("(")[0].strip()
            assert result == "void" or is_same_type(self.real.restype, result), self.name
            for argument, parameter in zip(arguments, children(declared[self.name], "ParmVarDecl"), strict=True):
                kind = parameter["type"]["qualType"]
                if "*" in kind:
                    assert not isinstance(argument, int | float | ctypes.Structure), (self.name, parameter["name"])
                else:
                    given = ctypes.c_int if isinstance(argument, int) else type(argument)
                    assert is_same_type(given, kind), (self.name, parameter["name"])
            called.add(self.name)
            return self.real(*arguments)

    for name in used:
        monkeypatch.setattr(_native.library, name, Checked(name))
    masks = {
        "a": "lambda:sink_tokens=2,window=3",
        "b": [dcp_attn.masks.shared_question(3, [2, 4]), [[0, 5, 0, 5, 0, 0]]],
    }
    for backend in ("native", "torch"):
        plan = pickle.loads(pickle.dumps(dcp_attn.plan([9, 5], masks, backend=backend, **SHAPE)["a"]))
        dcp_attn.attention(*(torch.ones(14, n, 8, requires_grad=True) for n in (4, 2, 2)), plan).sum().backward()
    plan._repr_html_()
    dcp_attn.shard_batch([{"prompt_ids": [1, 2, 3], "completions": [[4, 5], [6]]}], **SHAPE)
    assert len(called) > len(used) / 2
