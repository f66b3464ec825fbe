import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")
pytest_plugins = ["ranks"]

if "DCP_OLDEST" in os.environ:
    sys.modules["kernels"] = None  # or transformers 5.6 would fetch Mamba's kernels from the Hub
    # TRL 0.24 is older than transformers 5. It takes the answer (False, None) for "installed", and needs an attribute.
    found = vars(importlib.import_module("trl.import_utils"))
    found |= {name: x[0] for name, x in found.items() if name.endswith("_available") and isinstance(x, tuple)}
    importlib.import_module("transformers").PreTrainedModel.warnings_issued = {}

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


@pytest.fixture(scope="session")
def shallow(tmp_path_factory):
    """The folder of the examples' model, cut to two layers."""
    import transformers

    name, folder = "HuggingFaceTB/SmolLM2-135M-Instruct", tmp_path_factory.mktemp("model")
    transformers.AutoModelForCausalLM.from_pretrained(name, num_hidden_layers=2).save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(name).save_pretrained(folder)
    return folder


def torchrun(ranks, *words, timeout=600):
    """What the job prints. It must succeed."""
    command = [sys.executable, "-m", "torch.distributed.run", "--nnodes", 1, "--nproc-per-node", ranks]
    command += ["--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1", *words]
    done = subprocess.run(
        ["env", "GLOO_SOCKET_IFNAME=lo", *map(str, command)],
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-6000:]
    return done.stdout
