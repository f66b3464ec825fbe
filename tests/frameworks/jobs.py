"""Runs a framework at its pinned versions, cut off from the network, and compares what it trains."""

import contextlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from safetensors.torch import load_file

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
INSTALLED = ROOT / ".venv" / "frameworks"
ISOLATED = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
SETTINGS = {
    "AXOLOTL_DO_NOT_TRACK": "1",
    "DS_ACCELERATOR": "cpu",
    "GLOO_SOCKET_IFNAME": "lo",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_HUB_OFFLINE": "1",
    "OMP_NUM_THREADS": "1",
    "PYTHONDONTWRITEBYTECODE": "",
    "RAY_USAGE_STATS_ENABLED": "0",
    "TOKENIZERS_PARALLELISM": "false",
    "USE_HUB_KERNELS": "NO",
    "WANDB_MODE": "disabled",
}


def environment_for(names, folder, **more):
    """`names` are folders of .venv/frameworks. What a framework caches goes into `folder`."""
    if subprocess.run([*ISOLATED, "true"], check=False).returncode:
        pytest.skip("this machine cannot make a network namespace")
    assert all((INSTALLED / name).is_dir() for name in names), "run scripts/setup.sh frameworks first"
    inherited = [os.path.abspath(each) for each in os.environ.get("PYTHONPATH", "").split(os.pathsep) if each]
    path = [HERE, folder, *(INSTALLED / name for name in names), *inherited]
    caches = {name: str(folder / "cache") for name in ("HF_HOME", "MODELSCOPE_CACHE", "TRITON_CACHE_DIR")}
    commands = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | SETTINGS | caches | {"PYTHONPATH": os.pathsep.join(map(str, path)), "PATH": commands} | more


@contextlib.contextmanager
def serve(environment, *imports):
    """Gives run(folder, *words), which is `python WORDS` on two ranks and returns their logs."""
    command = [*ISOLATED, sys.executable, HERE / "server.py", *imports]
    with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:

        def run(folder, *words, ranks=2, fails=False, **variables):
            folder.mkdir(parents=True, exist_ok=True)
            job = {"words": list(map(str, words)), "environment": variables, "folder": str(folder), "ranks": ranks}
            print(json.dumps(job), file=server.stdin, flush=True)
            codes = json.loads(server.stdout.readline() or "null")
            logs = [path.read_text() for path in sorted(folder.glob("rank*.log"))]
            assert codes == [int(fails)] * ranks, "\n".join([f"exit codes {codes}", logs[0][-3000:], logs[-1][-1000:]])
            return logs

        yield run


def blocks_of(page, language):
    """The code blocks of a page of the manual."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / "frameworks" / page).read_text(), re.DOTALL)


def write_config(folder, config):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text(yaml.safe_dump(json.loads(json.dumps(config, default=str))))
    return folder / "config.yaml"


def weights_in(folder):
    """LoRA's first matrices begin at random, so only its second ones, which begin at zero, are kept.

    The head is tied to the embedding, and some wrappers save a copy of it.
    """
    weights = {name: x for path in folder.glob("*.safetensors") for name, x in load_file(path).items()}
    assert weights, f"{folder} has no weights"
    return {name: x for name, x in weights.items() if "lora_A" not in name and name != "lm_head.weight"}


def update_error(first, stock, ours):
    """The distance between two runs' weights, over the length of the stock run's update."""
    assert stock.keys() == ours.keys()
    difference = torch.cat([(stock[name].double() - ours[name]).flatten() for name in stock]).norm()
    update = torch.cat([(x.double() - (0 if "lora_B" in name else first[name])).flatten() for name, x in stock.items()])
    assert update.norm() > 1e-2, "the stock run hardly trained"
    return float(difference / update.norm())


def history_in(folder):
    """What a Trainer logged, from the newest of its saved states."""
    return json.loads(max(folder.rglob("trainer_state.json"), key=os.path.getmtime).read_text())["log_history"]


def check_same_update(model, stock, ours, tolerance=1e-4):
    """The arguments are folders. It gives the share of the real tokens that DCP computed."""
    assert update_error(*map(weights_in, (model, stock, ours))) < tolerance
    for name in ("eval_loss", "loss"):
        expected, found = ([step for step in history_in(each) if name in step] for each in (stock, ours))
        assert [step[name] for step in found] == pytest.approx(
            [x[name] for x in expected], rel=max(1e-3, tolerance / 10)
        )
    return sum(step["dcp/tokens_computed"] for step in found) / sum(step["dcp/tokens_real"] for step in found)
