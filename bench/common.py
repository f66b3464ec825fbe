"""What the benchmarks share: the command, input files, and plain tables."""

import argparse
import json
import math
import random
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
BUILD = ROOT / "build"
DCP = str(BUILD / "dcp")
PAPER_MASKS = ("causal", "lambda", "causal_blockwise", "shared_question")

Record = dict[str, Any]


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    result.add_argument("--data", type=Path, help="folder with the lengths files that docs/benchmarks.md names")
    return result


def lengths(data: Path | None, name: str) -> list[int]:
    """A data set's lengths or, without the folder, log-normal ones with its median."""
    if data:
        return [int(word) for word in (data / f"{name}.txt").read_text().split()]
    shapes = {"ldc_pretrain": (2232, 1.3), "longalign_tail": (13401, 0.5), "flexsp_wikipedia": (341, 1.3)}
    median, spread = (shapes | {"mooncake_conv": (7255, 1.0)})[name]
    print(f"(no --data: {name} is drawn at random, so the figures differ from those in the docs)")
    draw = random.Random(name)
    return [min(max(round(draw.lognormvariate(math.log(median), spread)), 1), 131072) for _ in range(10000)]


def pack(sizes: Iterable[int], tokens: int, count: int) -> list[list[int]]:
    """The first batches, packed in order as the command does."""
    batches: list[list[int]] = [[]]
    used = 0
    for size in (min(size, tokens) for size in sizes):
        if used + size > tokens:
            if len(batches) == count:
                break
            batches.append([])
            used = 0
        batches[-1].append(size)
        used += size
    return batches


def write_batches(path: Path, batches: Iterable[Sequence[int | Record]]) -> Path:
    lines = ({"sequences": [{"length": s} if isinstance(s, int) else s for s in batch]} for batch in batches)
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


def output_of(*command: object) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def torchrun(ranks: int, *words: object) -> list[str]:
    """The command line that runs a script on ranks that talk over loopback."""
    launcher = ["env", "GLOO_SOCKET_IFNAME=lo", sys.executable, "-m", "torch.distributed.run", "--standalone"]
    return [*launcher, "--local-addr", "127.0.0.1", "--nproc-per-node", str(ranks), *map(str, words)]


def records(*command: object) -> list[Record]:
    return [json.loads(line) for line in output_of(*command, "--json").splitlines()]


def run_seconds(record: Record) -> float:
    return float(record["forward_seconds"] + record["backward_seconds"])


def timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs))


def cpu_name() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    return next((line.split(":")[1].strip() for line in lines if line.startswith("model name")), "an unknown CPU")


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints Markdown, each row as soon as it is there."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}", flush=True)
    for row in rows:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
