"""Runs an unchanged program with dcp_attn.hf.parallelize on each of its trainers, also in the processes it starts."""

import argparse
import json
import os
import runpy
import shutil
import sys
import tempfile
import uuid
from pathlib import Path

from dcp_attn_hooks import trainers


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m dcp_attn.hf", description=__doc__, allow_abbrev=False)
    parser.add_argument("--max-tokens", type=int, metavar="N", help="the most tokens that a rank computes in a pass")
    parser.add_argument("-m", dest="is_module", action="store_true", help="the program is a module, as in python -m")
    parser.add_argument("program", help="a script, or a command on the PATH that is written in Python")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="the program's own")
    options = parser.parse_args()
    if options.max_tokens is not None and options.max_tokens < 1:
        parser.error(f"--max-tokens must be at least 1, not {options.max_tokens}")
    if not options.is_module and not os.path.exists(options.program):
        options.program = shutil.which(options.program) or parser.error(f"no such script or command: {options.program}")
    return options


def _run(program: str, is_module: bool) -> None:
    if is_module:
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    else:
        sys.path[0] = str(Path(program).resolve().parent)
        runpy.run_path(program, run_name="__main__")


def main() -> None:
    options = _parse()
    used = Path(tempfile.gettempdir(), f"dcp-{uuid.uuid4().hex}")  # the first process that has a trainer makes it
    os.environ[trainers.LAUNCH_VARIABLE] = json.dumps({"max_tokens": options.max_tokens, "used": str(used)})
    startup = str(Path(trainers.__file__).with_name("startup"))
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, (startup, os.environ.get("PYTHONPATH"))))
    trainers.install()
    sys.argv = [options.program, *sys.argv[len(sys.argv) - len(options.arguments) :]]
    try:
        _run(options.program, options.is_module)
    finally:
        if not used.exists():
            print(f"DCP was not used: {options.program} ran no transformers Trainer.", file=sys.stderr)
        used.unlink(missing_ok=True)


if __name__ == "__main__":
    main()
