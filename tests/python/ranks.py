"""Runs tests and scripts on several gloo ranks. CONTRIBUTING.md shows how.

Once pytest has collected the tests it forks a server, which runs no test and so stays clean. Ranks are forks of that
server. They import nothing again, and run a test as pytest would, with its fixtures, marks and parameters.
"""

import contextlib
import faulthandler
import importlib
import multiprocessing
import multiprocessing.connection
import os
import runpy
import signal
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

# on_ranks(*counts, timeout=600, fresh=False, group=True, prepare=None)
#   fresh:   the test gets ranks of its own, which it may damage
#   group:   if false it gets fresh ranks with torchrun's variables, and makes the process group itself
#   prepare: is called once before the ranks are forked, for imports and patches that no other file should see
on_ranks = pytest.mark.on_ranks

# Libraries load these at first use. The server loads them once, if the tests use the library.
LAZY_MODULES = ("torch._dynamo", "torch.distributed.fsdp", "transformers.trainer", "trl.trainer.grpo_trainer")
GRACE_SECONDS = 3  # for the other ranks to end, once one has failed

fork = multiprocessing.get_context("fork")
server = None
tests = {}  # by pytest's id
jobs = {}  # of the file that is running
shared_folder = None  # set in a rank


def serve(requests, other_end, config):
    other_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    capture = config.pluginmanager.get_plugin("capturemanager")
    # A rank's output goes to a file, which outlasts a crash. pytest's own files stay open, since loggers hold them.
    capture.parents, capture._global_capturing, capture._method = capture._global_capturing, None, "no"
    capture.start_global_capturing()
    config.pluginmanager.unregister(name="terminalreporter")
    leaders = []
    with contextlib.suppress(EOFError):
        while True:
            pipes, *more = requests.recv()
            if not (leader := os.fork()):
                requests.close()
                try:
                    start_ranks(pipes, *more)
                except BaseException:
                    traceback.print_exc()
                finally:
                    os._exit(0)
            os.setpgid(leader, leader)
            leaders.append(leader)
            for pipe in pipes:
                pipe.close()
            requests.send(leader)
    for leader in leaders:
        os.killpg(leader, signal.SIGKILL)


def start_ranks(pipes, folder, environment, prepare):
    def log_as(rank):
        log = os.open(folder / f"{rank}.log", os.O_WRONLY | os.O_APPEND)
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log, stream.fileno())

    os.setpgid(0, 0)
    log_as(0)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    os.environ.update(environment)
    torch.set_num_threads(1)
    if prepare:
        prepare()
    rank = next((rank for rank in range(1, len(pipes)) if not os.fork()), 0)
    pipe = pipes.pop(rank)
    for other in pipes:
        other.close()
    log_as(rank)
    sys.stdout.reconfigure(line_buffering=True)
    faulthandler.enable()
    faulthandler.register(signal.SIGUSR1)
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
    pipe.send(("passed", os.getpid()))
    while True:
        function, *arguments = pipe.recv()
        pipe.send(function(*arguments))


class Job:
    """Ranks with the variables that torchrun would give them."""

    def __init__(self, ranks, prepare=None):
        self.store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        environment = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(self.store.port)}
        environment |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(ranks))
        environment |= {"TORCHELASTIC_USE_AGENT_STORE": "True", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
        self.folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.logs = [Path(self.folder.name, f"{rank}.log") for rank in range(ranks)]
        for log in self.logs:
            log.touch()
        self.pipes, ends = zip(*(fork.Pipe() for _ in range(ranks)), strict=True)
        server.send((list(ends), Path(self.folder.name), environment, prepare))
        self.leader, self.pids = server.recv(), []
        for end in ends:
            end.close()
        self.pids = [pid for _, pid in self.results(600)]

    def run(self, timeout, *call):
        for log, pipe in zip(self.logs, self.pipes, strict=True):
            log.write_text("")
            pipe.send(call)
        return self.results(timeout)

    def results(self, timeout):
        """Each rank's outcome and its text. A failure on any rank fails the test."""
        found, deadline = {}, time.monotonic() + timeout
        while waiting := [pipe for rank, pipe in enumerate(self.pipes) if rank not in found]:
            if not (ready := multiprocessing.connection.wait(waiting, max(deadline - time.monotonic(), 0))):
                break
            for pipe in ready:
                try:
                    result = pipe.recv()
                except (EOFError, ConnectionError):
                    result = "failed", "Its process has ended."
                found[self.pipes.index(pipe)] = result
                if result[0] != "passed":
                    deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
        failures = {rank: text for rank, (outcome, text) in found.items() if outcome == "failed"}
        stuck = [rank for rank in range(len(self.pids)) if rank not in found]
        if not failures and not stuck:
            return [found[rank] for rank in sorted(found)]
        for rank in stuck:
            os.kill(self.pids[rank], signal.SIGUSR1)
        time.sleep(0.3 * bool(stuck))
        self.show_output()
        said = {}
        for rank, text in (failures | dict.fromkeys(stuck, "It did not finish. Its output has its stack.")).items():
            said.setdefault(text, []).append(rank)
        pytest.fail("\n\n".join(f"On ranks {sorted(ranks)}:\n{text}" for text, ranks in said.items()), pytrace=False)

    def output(self):
        return [log.read_text(errors="replace") for log in self.logs]

    def show_output(self):
        for rank, text in enumerate(self.output()):
            if text:
                print(f"[rank {rank}]\n{text[-8000:]}")

    def close(self):
        os.killpg(self.leader, signal.SIGKILL)
        self.folder.cleanup()


def run_script(words):
    sys.argv, sys.path[0] = words, str(Path(words[0]).parent)
    try:
        runpy.run_path(words[0], run_name="__main__")
    except BaseException as error:
        if not isinstance(error, SystemExit) or error.code:
            return "failed", traceback.format_exc()
    return "passed", ""


def launch(ranks, *words, timeout=900):
    """Runs a script as torchrun would, and returns what the ranks print, one after another. All must succeed."""
    with contextlib.closing(Job(ranks, import_lazy_modules)) as job:
        job.run(timeout, run_script, list(map(str, words)))
        return "".join(job.output())


def run_test(name, folder, with_group):
    global shared_folder
    test, reports, shared_folder = tests[name], [], folder

    class Recorder:
        def pytest_runtest_logreport(self, report):
            reports.append(report)

    if with_group and not dist.is_initialized():
        dist.init_process_group("gloo")
        dist.barrier()
    torch.manual_seed(0)
    test.config.pluginmanager.register(Recorder(), "recorder")
    test.ihook.pytest_runtest_protocol(item=test, nextitem=None)
    test.config.pluginmanager.unregister(name="recorder")
    for report in reports:
        if report.failed:
            return "failed", report.longreprtext
    for report in reports:
        if report.skipped:
            return ("xfail", report.wasxfail) if hasattr(report, "wasxfail") else ("skip", report.longrepr[2])
    return "passed", ""


class OnRanks(pytest.Item):
    """Stands for a marked test in pytest's own process."""

    def runtest(self):
        test = tests[self.nodeid]
        self.run_on(test.callspec.params["ranks"], **test.get_closest_marker("on_ranks").kwargs)

    def run_on(self, ranks, timeout=600, fresh=False, group=True, prepare=None):
        key = self.path, ranks, prepare
        for old in [each for each in jobs if each[0] != self.path]:
            jobs.pop(old).close()
        is_shared = group and not fresh
        job = jobs.pop(key) if is_shared and key in jobs else Job(ranks, prepare)
        with contextlib.ExitStack() as stack:
            stack.callback(job.close)
            folder = Path(tempfile.mkdtemp(dir=job.folder.name))
            results = job.run(timeout, run_test, self.nodeid, folder, group)
            job.show_output()
            for outcome, reason in results:
                if outcome != "passed":
                    getattr(pytest, outcome)(reason)
            if is_shared:
                jobs[key] = job
                stack.pop_all()

    def repr_failure(self, excinfo, style=None):
        return str(excinfo.value) if excinfo.errisinstance(pytest.fail.Exception) else super().repr_failure(excinfo)

    def reportinfo(self):
        return tests[self.nodeid].reportinfo()


def import_lazy_modules():
    for name in LAZY_MODULES:
        if name.partition(".")[0] in sys.modules:
            importlib.import_module(name)


def pytest_generate_tests(metafunc):
    if mark := metafunc.definition.get_closest_marker("on_ranks"):
        metafunc.parametrize("ranks", mark.args, ids="{}ranks".format, indirect=True)


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop(session):
    global server
    for index, test in enumerate(session.items):
        if test.get_closest_marker("on_ranks"):
            tests[test.nodeid] = test
            session.items[index] = OnRanks.from_parent(test.parent, name=test.name)
    if tests and not session.config.option.collectonly:
        import_lazy_modules()
    server, requests = fork.Pipe()
    process = fork.Process(target=serve, args=(requests, server, session.config))
    process.start()
    requests.close()
    try:
        return (yield)
    finally:
        while jobs:
            jobs.popitem()[1].close()
        server.close()
        process.kill()  # a test's own fork may still hold the pipe open
        process.join()


@pytest.fixture(autouse=True)
def ranks(request):
    """How many ranks run this test."""
    return getattr(request, "param", 1)


@pytest.fixture
def tmp_path(request):
    """pytest's own, but one folder for all the ranks of a test."""
    return shared_folder or request.getfixturevalue("tmp_path")
