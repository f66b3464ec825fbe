"""How long the command takes, and how much memory, to refuse input past its limits or to stream a large file."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from common import DCP, parser, table


class Case(NamedTuple):
    words: str  # that the command must print
    flags: str
    start: str = ""  # the input is this, and then `piece` many times, and then `end`
    piece: str = ""
    times: int = 0
    end: str = ""


SLICES = '{"sequences": [{"length": 9, "slices": [[0, 1, 0, 1, 0, 0]'
CASES = {
    "Tokens": Case("past the limit", "--lengths 67108864,1"),
    "Devices": Case("from 1 to 16384", "--lengths 9 --devices 16385"),
    "Slices of a named mask": Case("limit", "--lengths 60000000 --mask chunked:size=2"),
    "Slices in a file": Case("limit", "input", SLICES, ",[0,1,0,1,0,0]", 1 << 22, "]}]}"),
    "Sequences in a file": Case("limit", "input", '{"sequences": [1', ",1", 1 << 21, "]}"),
    "Sequences as objects": Case("limit", "input", '{"sequences": [1', ',{"length":1}', 1 << 21, "]}"),
    "Transfers of a ring": Case("limit", "--lengths 4000000 --devices 16384 --strategy zigzag"),
    "Transfers under auto": Case("limit", "--lengths 67108864 --nodes 2048 --devices-per-node 8"),
    "Blocks of a hypergraph": Case("limit", "--lengths 4000000 --devices 8 --strategy hypergraph --block-size 16"),
    "A line without an end": Case("input:1", "input", "", "7", 1 << 27),
    "Ten million lengths, as text": Case("10000000 sequences", "input", "", "40\n", 10**7),
    "Ten million lengths, as JSON": Case("10000001 sequences", "input", "[", "40,", 10**7, "40]"),
}


class Outcome(NamedTuple):
    status: int
    printed: str
    seconds: float
    megabytes: float


def attempt(name: str, folder: Path) -> Outcome:
    case = CASES[name]
    with (folder / "input").open("w") as file:
        file.writelines(
            [case.start, *[case.piece * 1000] * (case.times // 1000), case.piece * (case.times % 1000), case.end]
        )
    # Measured from here, the peak would start at this process's own.
    command = ["time", "-o", "memory", "-f", "%M", DCP, "plan", *case.flags.split()]
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - start
    os.remove(folder / "input")
    return Outcome(
        done.returncode, done.stdout + done.stderr, seconds, int((folder / "memory").read_text().split()[-1]) / 1000
    )


def main() -> None:
    parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcomes = ((name, attempt(name, Path(folder))) for name in CASES)
        table(
            "Measured:",
            ["Input", "Status", "Seconds", "MB"],
            ([name, o.status, o.seconds, f"{o.megabytes:.0f}"] for name, o in outcomes),
        )


if __name__ == "__main__":
    main()
