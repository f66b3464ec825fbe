"""Runs commands under time limits, and keeps what they print in one Markdown file. No failure stops the rest."""

import contextlib
import os
import shlex
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

KEPT_CHARACTERS = 60000  # of each step's output: half from its start, and half from its end


@dataclass
class Step:
    name: str
    command: Sequence[object]
    limit_seconds: float
    env: Mapping[str, str] = field(default_factory=dict)  # "{rank}" in a value stands for the process's rank
    ranks: int = 0  # if not 0, that many processes, with the variables that torchrun would give them
    skip: str = ""  # the reason, if it is not to run
    outcome: str = "not finished"
    seconds: float = 0
    output: str = ""

    @property
    def passed(self) -> bool:
        return self.outcome == "passed"


def family(roots: Sequence[int]) -> set[int]:
    """These sessions' processes and their descendants. torchrun puts its workers in sessions of their own."""
    ties = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            state, parent, _, session = path.read_bytes().rpartition(b")")[2].split()[:4]
            if state != b"Z":
                ties[int(path.parent.name)] = {int(parent), int(session)}
    found: set[int] = set()
    while more := {pid for pid, tied in ties.items() if tied & {*roots, *found}} - found:
        found |= more
    return found


def exit_status(pid: int) -> int | None:
    """The process is not reaped, so no other can take its number before the step is ended."""
    ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    return None if ended is None else ended.si_status * (1 if ended.si_code == os.CLD_EXITED else -1)


def send(pids: set[int], number: int) -> None:
    for pid in pids:
        with contextlib.suppress(OSError):
            os.kill(pid, number)


def environments(step: Step) -> Iterator[dict[str, str]]:
    job = {}
    if step.ranks:
        with socket.create_server(("127.0.0.1", 0)) as server:
            job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(server.getsockname()[1])}
        job |= {"WORLD_SIZE": str(step.ranks), "LOCAL_WORLD_SIZE": str(step.ranks)}
        job |= {"RANK": "{rank}", "LOCAL_RANK": "{rank}"}
    for rank in range(step.ranks or 1):
        yield {**os.environ, **{name: x.replace("{rank}", str(rank)) for name, x in (job | dict(step.env)).items()}}


class Running:
    """A step's processes. They write to a file, since a pipe would block on a process that outlives the others."""

    def __init__(self, step: Step, limit_seconds: float) -> None:
        self.step, self.limit_seconds, self.start = step, limit_seconds, time.monotonic()
        self.log = tempfile.TemporaryFile("a+", errors="replace")  # noqa: SIM115
        self.processes: list[subprocess.Popen[bytes]] = []
        self.fault = ""
        words = [str(word) for word in step.command]
        try:
            for env in environments(step):
                self.processes.append(
                    subprocess.Popen(
                        words,
                        env=env,
                        stdin=subprocess.DEVNULL,
                        stdout=self.log,
                        stderr=self.log,
                        start_new_session=True,
                    )
                )
        except OSError as error:
            self.fault = f"could not start: {error}"

    def outcome(self) -> str:
        """Empty while it runs. One failed rank ends the step, since the others would wait for it."""
        codes = [exit_status(process.pid) for process in self.processes]
        if self.fault or any(codes):
            return f"FAILED: {self.fault or f'exit status {next(filter(None, codes))}'}"
        if None not in codes:
            return "passed"
        late = time.monotonic() - self.start > self.limit_seconds
        return f"FAILED: stopped after {self.limit_seconds:.0f} s" if late else ""

    def end(self, outcome: str) -> None:
        self.step.outcome, self.step.seconds = outcome, time.monotonic() - self.start
        if left := family([process.pid for process in self.processes]):
            send(left, signal.SIGABRT)  # with PYTHONFAULTHANDLER, Python then prints where each thread was
            time.sleep(0.5)
            send(left, signal.SIGKILL)  # and nothing waits for them: one that is stuck in a driver may never end
        for process in self.processes:
            process.poll()
        with self.log:
            self.log.seek(0)
            text, half = self.log.read(), KEPT_CHARACTERS // 2
        self.step.output = text if len(text) <= KEPT_CHARACTERS else f"{text[:half]}\n[...]\n{text[-half:]}"


class Trial:
    def __init__(self, path: Path, total_seconds: float) -> None:
        self.path, self.deadline = path, time.monotonic() + total_seconds
        self.steps: list[Step] = []

    def run(self, *steps: Step) -> bool:
        """Side by side. Says whether all passed."""
        self.steps += steps
        running, left = [], self.deadline - time.monotonic()
        try:
            for step in steps:
                if step.skip or left <= 0:
                    step.outcome = f"skipped: {step.skip}" if step.skip else "FAILED: no time was left"
                    print(f"{step.name}: {step.outcome}", flush=True)
                else:
                    running.append(Running(step, min(step.limit_seconds, left)))
            self.write()
            while running:
                time.sleep(0.05)
                for each in running.copy():
                    if outcome := each.outcome():
                        running.remove(each)
                        each.end(outcome)
                        self.write()
                        print(f"{each.step.name}: {outcome} ({each.step.seconds:.0f} s)", flush=True)
        finally:
            for each in running:
                each.end("FAILED: interrupted")
            self.write()
        return all(step.passed for step in steps)

    def failed(self) -> list[Step]:
        return [step for step in self.steps if not step.passed and not step.skip]

    def write(self) -> None:
        """After every step, so that the file is there even if the machine goes away."""
        lines = ["| Step | Outcome | Seconds |", "|---|---|--:|"]
        lines += [f"| {step.name} | {step.outcome} | {step.seconds:.0f} |" for step in self.steps]
        for step in self.steps:
            if step.output:
                command = shlex.join([*(f"{name}={x}" for name, x in step.env.items()), *map(str, step.command)])
                lines += ["", f"## {step.name}", "", "````", f"$ {command}", step.output.rstrip(), "````"]
        draft = self.path.with_name(f"{self.path.name}.part")
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")
        draft.replace(self.path)
