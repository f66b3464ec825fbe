"""Writes docs/api/ from the package's docstrings and the headers' comments. `make docs` runs it.

With --check it writes nothing, and fails if a page is out of date. It needs nothing to be built.
"""

import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

ROOT = Path(__file__).resolve().parent.parent
NOTE = "`make docs` writes this page from {}. Edit those, and not the page."
_ITEM = re.compile(r"\w+(=\S|(, \w+)*: )")
_COMMENT = re.compile(r"/\*((?:[^*]|\*(?!/))*)\*/\n")
_FRAME = re.compile(r"#ifdef __cplusplus\n.*\n#endif\n|#(ifndef|define) DCP_\w+_H\n|#include .*\n|#endif\n$|DCP_API ")


def prose(text: str) -> str:
    """As Markdown. Lines such as `name=default: what it does` become a list, and nothing is taken for HTML."""
    paragraphs = []
    for paragraph in text.strip("\n").split("\n\n"):
        lines = paragraph.splitlines()
        if all(re.match(r"[\w, ]+ = .*\)$", line) for line in lines):
            lines = ["```py", *lines, "```"]
        elif not paragraph.startswith("    "):
            if sum(bool(_ITEM.match(line)) for line in lines) > 1:
                lines = [f"- {line}" if _ITEM.match(line) else line for line in lines]
            lines = [re.sub(r"(`[^`]*`)|([<*])", lambda m: m[1] or "\\" + m[2], line) for line in lines]
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def signature(name: str, function: Any, width: int = 100) -> str:
    parts: list[str] = []
    kinds = griffe.ParameterKind
    for each in function.parameters:
        stars = {kinds.var_positional: "*", kinds.var_keyword: "**"}.get(each.kind, "")
        if each.kind == kinds.keyword_only and not any(part.startswith("*") for part in parts):
            parts.append("*")
        if each.name not in ("self", "cls"):
            typed = f"{stars}{each.name}: {each.annotation}" if each.annotation else stars + each.name
            parts.append(typed if stars or each.default is None else f"{typed} = {each.default}")
    result = f" -> {function.returns}" if function.returns and function.name != "__init__" else ""
    line = f"{name}({', '.join(parts)}){result}"
    return line if len(line) <= width else f"{name}(\n" + "".join(f"    {part},\n" for part in parts) + f"){result}"


def words_of(member: Any) -> str:
    return prose(member.docstring.value) if member.docstring else ""


def entry(path: str, member: Any) -> Iterator[str]:
    yield f"### `{path}`"
    # A class that only DCP makes has no constructor to show.
    called = member.members.get("__init__") if member.is_class else member
    if called is not None and called.is_function and not member.name.endswith(("Plan", "Mask")):
        yield f"```py\n{signature(member.name, called)}\n```"
    yield words_of(member)
    if member.is_class:
        yield words_of(called) if called else ""
        for name, each in member.all_members.items():
            is_private = name.startswith("_") or ":meta private:" in words_of(each)
            if not is_private and (each.docstring or each.is_function or "property" in each.labels):
                title = signature(name, each, width=1000) if each.is_function else name
                yield f"- `{title}`\n\n{textwrap.indent(words_of(each), '  ')}".rstrip()


def modules_in(module: Any) -> Iterator[Any]:
    yield module
    for each in module.modules.values():
        yield from () if each.is_alias else modules_in(each)


def exported(module: Any, name: str) -> Any:
    """A name that is imported only when it is first used is found in the module that defines it."""
    member = next(each.members[name] for each in modules_in(module) if name in each.members)
    return member.final_target if member.is_alias else member


def python_module(module: Any) -> Iterator[str]:
    yield from (f"## `{module.path}`", words_of(module))
    members = {str(name): exported(module, str(name)) for name in module.exports}
    for name, member in members.items():
        if not member.is_module:
            yield from entry(f"{module.path}.{name}", member)
    for member in members.values():
        if member.is_module:
            yield from python_module(member)


def c_header(path: Path) -> Iterator[str]:
    """A comment at the margin describes the declarations below it."""
    source = _FRAME.sub("", re.sub(r"#define DCP_API .*\n", "", path.read_text()))
    yield f"## `{path.name}`"
    for index, piece in enumerate(re.split(f"(?m)^{_COMMENT.pattern}", source)):
        if index % 2 == 0:
            code = re.sub(r"\n {20,}", "\n    ", re.sub(r"\n{3,}", "\n\n", piece.strip()))
            yield f"```c\n{code}\n```" if code else ""
        elif title := re.fullmatch(r" ---- (.*) ---- ", piece):
            yield f"### {title[1]}"
        else:
            text = re.sub(r"(?m)^ \* ?| ?Part of <dcp/dcp.h>\.|SPDX-.*", "", piece)
            yield "\n\n".join(prose(textwrap.dedent(each)) for each in text.strip().split("\n\n"))


def pages() -> dict[Path, list[str]]:
    package, folder = (
        griffe.load("dcp_attn", search_paths=[ROOT / "python"], allow_inspection=False),
        ROOT / "include/dcp",
    )
    first = [folder / f"{name}.h" for name in ("dcp", "status", "batch", "plan", "context")]
    headers = [*first, *sorted(set(folder.glob("*.h")) - set(first))]
    return {
        ROOT / "docs/api/python.md": ["# Python reference", NOTE.format("the docstrings"), *python_module(package)],
        ROOT / "docs/api/c.md": [
            "# C reference",
            NOTE.format("the headers in `include/dcp`") + " A program includes only `<dcp/dcp.h>`.",
            *(part for header in headers for part in c_header(header)),
        ],
    }


def main() -> None:
    for path, parts in pages().items():
        text = "\n\n".join(filter(None, parts)) + "\n"
        if "--check" not in sys.argv:
            path.write_text(text)
        elif path.read_text() != text:
            raise SystemExit(f"{path.relative_to(ROOT)} is out of date: run `make docs` and commit the result")


if __name__ == "__main__":
    main()
