"""Imports a framework once, and then forks the ranks of each job that it reads, one JSON object a line."""

import gc
import importlib
import itertools
import json
import multiprocessing
import multiprocessing.connection
import os
import runpy
import sys
import time

TIMEOUT_SECONDS = 900


def run_rank(words, environment, folder):
    """As `python WORDS` would."""
    log = os.open(os.path.join(folder, f"rank{environment['RANK']}.log"), os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.chdir(folder)
    os.environ.update(environment)
    if words[0] == "-m":
        sys.argv = words[1:]
        runpy.run_module(words[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = words
        runpy.run_path(words[0], run_name="__main__")


def run_job(port, words, environment, folder, ranks):
    common = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)} | environment
    common |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(ranks))
    processes = [
        multiprocessing.get_context("fork").Process(
            target=run_rank, args=(words, common | dict.fromkeys(("RANK", "LOCAL_RANK"), str(rank)), folder)
        )
        for rank in range(ranks)
    ]
    for each in processes:
        each.start()
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while (alive := [each.sentinel for each in processes if each.exitcode is None]) and time.monotonic() < deadline:
        multiprocessing.connection.wait(alive, 1)
        if any(each.exitcode for each in processes):
            deadline = min(deadline, time.monotonic() + 30)
    for each in processes:
        each.kill()
        each.join()
    return [each.exitcode for each in processes]


def main():
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    for name in sys.argv[1:]:
        importlib.import_module(name)
    gc.freeze()
    for port, line in zip(itertools.count(20000), sys.stdin):  # no other process is in this network namespace
        print(json.dumps(run_job(port, **json.loads(line))), file=answers)


if __name__ == "__main__":
    main()
