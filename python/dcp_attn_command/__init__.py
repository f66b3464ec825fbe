"""The `dcp` that pip puts on the path. It stands outside dcp_attn, so that the C commands start without PyTorch."""

import importlib.util
import os
import signal
import sys
from pathlib import Path


def main() -> int:
    if sys.argv[1:2] == ["estimate"]:
        from dcp_attn._estimate.command import main as estimate

        return estimate(sys.argv[2:])
    if sys.argv[1:2] == ["calibrate"] and "TORCHELASTIC_RUN_ID" in os.environ:  # the C command has no MPI here
        from dcp_attn.calibrate import main as calibrate

        return calibrate(sys.argv[2:])
    package = importlib.util.find_spec("dcp_attn")
    assert package is not None
    assert package.origin is not None
    program = Path(package.origin).with_name("dcp")
    if not program.exists():
        print(
            "dcp: this installation has only 'dcp estimate', because Jansson or libcsv was missing when it was built.\n"
            "For the other commands, install a wheel, or run 'apt install libjansson-dev libcsv-dev' and build again.",
            file=sys.stderr,
        )
        return 2
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and the program would inherit that
    os.execv(program, ["dcp", *sys.argv[1:]])
