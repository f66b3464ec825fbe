"""The GPU trial's runner goes on after any failure, ends all that a step started, and keeps what was printed."""

import sys
import time
from pathlib import Path

from conftest import ROOT

sys.path.insert(0, str(ROOT / "scripts"))
from trial_steps import KEPT_CHARACTERS, Step, Trial


def python(name, code, limit=60, **options):
    return Step(name, [sys.executable, "-u", "-X", "faulthandler", "-c", code], limit, **options)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_failures_do_not_stop_later_steps(tmp_path):
    trial = Trial(tmp_path / "results.md", 600)
    assert not trial.run(
        python("fails", "import os; os.write(1, b'not text: \\xff'); exit(3)"),
        Step("is missing", [tmp_path / "nothing"], 60),
        python("is skipped", "exit(1)", skip="there is no GPU"),
    )
    assert trial.run(python("talks", "print('first', 'x' * 10**6, 'last')"))
    assert [step.name for step in trial.failed()] == ["fails", "is missing"]
    text = trial.path.read_text()
    for words in ("exit status 3", "not text", "could not start", "skipped: there is no GPU", "first x", "x last"):
        assert words in text
    assert len(text) < 2 * KEPT_CHARACTERS


def test_a_hanging_step_is_ended_with_its_workers_and_shows_where_it_hung(tmp_path):
    code = """import subprocess, time
def stuck(): time.sleep(600)
print(subprocess.Popen(['sleep', '600'], start_new_session=True).pid)
stuck()"""
    step = python("hangs", code, limit=3)
    assert not Trial(tmp_path / "results.md", 600).run(step)
    assert step.outcome == "FAILED: stopped after 3 s"
    assert "in stuck" in step.output
    assert not is_alive(int(step.output.split()[0]))


def test_one_failed_rank_ends_the_others(tmp_path):
    code = "import os, time; os.environ['NAME'] == 'rank 1' and exit(int(os.environ['WORLD_SIZE'])); time.sleep(600)"
    step = python("ranks", code, ranks=2, env={"NAME": "rank {rank}"})
    Trial(tmp_path / "results.md", 600).run(step)
    assert step.outcome == "FAILED: exit status 2"


def test_the_whole_has_a_deadline(tmp_path):
    trial, start = Trial(tmp_path / "results.md", 1), time.monotonic()
    trial.run(Step("slow", ["sleep", 600], 600))
    trial.run(python("late", "pass"))
    assert [step.outcome for step in trial.steps] == ["FAILED: stopped after 1 s", "FAILED: no time was left"]
    assert time.monotonic() - start < 60
