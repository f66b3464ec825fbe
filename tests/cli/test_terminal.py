"""What the command says when it cannot write, and while it is slow."""

import os
import pty
import resource
import select
import subprocess

import pytest
from conftest import BUILD

SMALL = ["--lengths", "300,20", "--devices", 2, "--heads", 2, "--head-dim", 16]


@pytest.mark.parametrize("flag", ["--save", "--placement", "--report", "--trace"])
def test_a_full_disk_under_a_file_is_named(dcp, flag):
    assert "/dev/full: the disk is full" in dcp("run", *SMALL, flag, "/dev/full", status=1).stderr


def test_a_full_disk_under_the_tensors_is_named(dcp, tmp_path):
    (tmp_path / "dq.npy").symlink_to("/dev/full")
    assert "dq.npy: the disk is full" in dcp("run", *SMALL, "--outputs", ".", status=1).stderr


@pytest.mark.parametrize("words", [["plan", *SMALL], ["plan", *SMALL, "--json"], ["show", *SMALL], ["plan", "--help"]])
def test_a_full_disk_under_standard_output_is_named(words):
    with open("/dev/full", "w") as full:
        done = subprocess.run([BUILD / "dcp", *map(str, words)], stdout=full, stderr=subprocess.PIPE, check=False)
    assert done.returncode == 1
    assert b"standard output: the disk is full" in done.stderr


def test_a_write_that_fails_half_way_leaves_nothing(dcp, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    done = dcp("plan", *SMALL, "--report", "page.html", "--placement", "place", status=1, preexec_fn=limit)
    assert "page.html: File too large" in done.stderr
    assert not list(tmp_path.iterdir())


def test_slow_work_shows_progress_on_a_terminal_and_erases_it():
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen([BUILD / "dcp", "plan", "-"], stdin=subprocess.PIPE, stdout=theirs, stderr=theirs) as command:
        while shown.count(b"reading the input (") < 2 and select.select([ours], [], [], 30)[0]:
            shown += os.read(ours, 4096)
        command.communicate(b"5\n")
    assert shown.count(b"reading the input (") >= 2
    while b"5 tokens" not in shown and select.select([ours], [], [], 30)[0]:
        shown += os.read(ours, 4096)
    os.close(ours)
    os.close(theirs)
    assert shown.split(b"\r\033[K")[-1].startswith(b"1 batch, 1 sequence, 5 tokens")
