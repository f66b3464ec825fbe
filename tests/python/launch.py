"""Runs a script on several ranks as torchrun would, but forks them from one process that has done the slow imports."""

import multiprocessing
import multiprocessing.connection
import os
import runpy
import sys
import tempfile
import time
from pathlib import Path

SLOW_IMPORTS = ["torch._dynamo", "torch.distributed.fsdp", "transformers.trainer", "peft", "trl.trainer.grpo_trainer"]
context = multiprocessing.get_context("forkserver")
context.set_forkserver_preload(SLOW_IMPORTS)


def run_rank(words, environment, folder):
    import torch

    for stream, name in ((sys.stdout, "out"), (sys.stderr, "err")):
        os.dup2(os.open(folder / f"{name}{environment['RANK']}", os.O_WRONLY), stream.fileno())
    sys.stdout.reconfigure(line_buffering=True)
    os.environ.update(environment)
    torch.set_num_threads(1)
    multiprocessing.set_start_method(None, force=True)
    sys.argv, sys.path[0] = words, str(Path(words[0]).parent)
    runpy.run_path(words[0], run_name="__main__")


def launch(ranks, *words, timeout=900):
    """What the ranks print, one after another. All must succeed."""
    import torch.distributed as dist

    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    common = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(store.port), "GLOO_SOCKET_IFNAME": "lo"}
    common |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(ranks))
    common |= {"TORCHELASTIC_USE_AGENT_STORE": "True", "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as name:
        folder, running, deadline = Path(name), [], time.monotonic() + timeout
        for rank in map(str, range(ranks)):
            for kind in ("out", "err"):
                (folder / f"{kind}{rank}").touch()
            arguments = list(map(str, words)), common | {"RANK": rank, "LOCAL_RANK": rank}, folder
            running.append(context.Process(target=run_rank, args=arguments))
            running[-1].start()
        while time.monotonic() < deadline and not any(each.exitcode for each in running):
            if not (alive := [each.sentinel for each in running if each.exitcode is None]):
                break
            multiprocessing.connection.wait(alive, 1)
        codes = [each.exitcode for each in running]
        for each in running:
            each.kill()
            each.join()
        out, err = ([path.read_text() for path in sorted(folder.glob(f"{kind}*"))] for kind in ("out", "err"))
    assert codes == [0] * ranks, "\n".join([f"exit codes {codes}", out[0][-3000:], *(each[-3000:] for each in err)])
    return "".join(out)
