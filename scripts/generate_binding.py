"""Writes python/dcp_attn/_native/header.py from what clang reads in <dcp/dcp.h>. `make docs` runs it.

With --check it writes nothing, and fails if that file is out of date.
"""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
TARGET = ROOT / "python/dcp_attn/_native/header.py"
PREAMBLE = '''"""What <dcp/dcp.h> declares. scripts/generate_binding.py writes this file: do not edit it."""

# ruff: noqa: E501
# fmt: off
import ctypes as c
from typing import Any
'''
Node = dict[str, Any]


def children(node: Node, kind: str) -> list[Node]:
    return [each for each in node.get("inner", ()) if each.get("kind") == kind]


def parse(more: str = "") -> Node:
    command = ["clang", "-fsyntax-only", "-Xclang", "-ast-dump=json", "-I", str(ROOT / "include"), "-xc", "-"]
    done = subprocess.run(command, input=f"#include <dcp/dcp.h>\n{more}", stdout=subprocess.PIPE, text=True, check=True)
    return dict(json.loads(done.stdout))


def constants(header: Node) -> Iterator[str]:
    """A line for the macros, and one for each enum. clang works out the values."""
    text = "".join(path.read_text() for path in sorted((ROOT / "include/dcp").glob("*.h")))
    lines = [re.findall(r"#define DCP_(?!API)(\w+) ", text)]
    enums = ([each["name"] for each in children(enum, "EnumConstantDecl")] for enum in children(header, "EnumDecl"))
    lines += [[name.removeprefix("DCP_") for name in names] for names in enums if names[0].startswith("DCP_")]
    items = (f"is_{name} = (long long)DCP_{name}" for names in lines for name in names)
    asked = parse(f"enum : long long {{{', '.join(items)}}};")
    values = {each["name"]: each["inner"][0]["value"] for each in children(asked, "EnumDecl")[-1]["inner"]}
    for names in lines:
        yield f"{', '.join(names)} = {', '.join(values[f'is_{name}'] for name in names)}"


def class_name(name: str) -> str:
    return name.removeprefix("dcp_").title().replace("_", "")


class Types:
    """Translates C's types into ctypes'."""

    def __init__(self, header: Node) -> None:
        records = (each for each in children(header, "RecordDecl") if each.get("name", "").startswith("dcp_"))
        self.structs = {each["name"]: fields for each in records if (fields := children(each, "FieldDecl"))}
        self.aliases = {each["name"]: each["type"]["qualType"] for each in children(header, "TypedefDecl")}

    def of(self, declared: str) -> str:
        name = re.sub(r"\b(const|struct)\b", "", declared).strip()
        if array := re.fullmatch(r"(.*)\[(\d+)\]", name):
            return f"{self.of(array[1])} * {array[2]}"
        if function := re.fullmatch(r"(.*)\(\*\)\((.*)\)", name):
            return f"c.CFUNCTYPE({', '.join(map(self.of, [function[1], *function[2].split(',')]))})"
        if name.endswith("*"):
            target = self.of(name[:-1])
            # Floats are a tensor's, which may be on a GPU, so they go by their address.
            plain = {"None": "c.c_void_p", "c.c_float": "c.c_void_p", "c.c_char": "c.c_char_p"}
            return plain.get(target, f"c.POINTER({target})")
        if name in self.structs:
            return class_name(name)
        if name.startswith("dcp_"):  # an enum, a function, or an opaque struct
            alias = self.aliases[name]
            return "c.c_int" if alias.startswith("enum") else "None" if alias.startswith("struct") else self.of(alias)
        return "None" if name == "void" else "c.c_" + re.sub(r"(?<=\d)_t$", "", name)

    def of_argument(self, declared: str) -> str:
        """Every handle is held as a c_void_p, so that is what a pointer to one points at."""
        return "c.POINTER(c.c_void_p)" if declared.count("*") > 1 else self.of(declared)


def module() -> str:
    header = parse()
    types = Types(header)
    lines = [PREAMBLE, *constants(header), ""]
    for name, fields in types.structs.items():
        pairs = (f'("{field["name"]}", {types.of(field["type"]["qualType"])}),' for field in fields)
        lines += [f"class {class_name(name)}(c.Structure):", f"    _fields_ = ({' '.join(pairs)})"]
    lines += [
        "",
        "#: The type of each function's result, and then those of its arguments.",
        "FUNCTIONS: dict[str, list[Any]] = {",
    ]
    for function in children(header, "FunctionDecl"):
        if function["name"].startswith("dcp_") and function.get("storageClass") != "static":
            kinds = [types.of(function["type"]["qualType"].partition("(")[0])]
            kinds += [types.of_argument(each["type"]["qualType"]) for each in children(function, "ParmVarDecl")]
            lines.append(f'    "{function["name"]}": [{", ".join(kinds)}],')
    return "\n".join([*lines, "}\n"])


if __name__ == "__main__":
    if sys.argv[1:] != ["--check"]:
        TARGET.write_text(module())
    elif TARGET.read_text() != module():
        sys.exit(f"{TARGET.relative_to(ROOT)} is out of date: run python scripts/generate_binding.py")
