import json
import os
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("DCP_BUILD", ROOT / "build"))
MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
MPIRUN += ["--mca", "oob_tcp_if_include", "lo", "--mca", "btl_tcp_if_include", "lo"]


class Command:
    """The dcp command, run in a folder of its own."""

    def __init__(self, folder, launcher=(), build=BUILD):
        self.folder, self.launcher, self.build = folder, launcher, build

    def __call__(self, *words, status=0, **more):
        line = [str(word) for word in (*self.launcher, self.build / "dcp", *words)]
        done = subprocess.run(line, cwd=self.folder, capture_output=True, timeout=300, check=False, **more)
        done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode(errors="replace")
        assert done.returncode == status, done.stderr
        return done

    def json(self, *words, **more):
        return [json.loads(line) for line in self(*words, "--json", **more).stdout.splitlines()]

    def refuses(self, *words, **more):
        """The message of a refusal, which must come with status 2 and no output."""
        done = self(*words, status=2, **more)
        assert done.stdout == ""
        return done.stderr

    def on_ranks(self, count, *flags):
        return Command(self.folder, [*MPIRUN, "-n", count, *flags], self.build)


@pytest.fixture
def dcp(tmp_path):
    return Command(tmp_path)
