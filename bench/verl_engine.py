"""A training pass of SmolLM2-135M in verl's FSDP engine, with and without the plug-in. Measured on two CPU ranks.

The rows are an agent's turns, balanced over the ranks by verl's own code and cut into its dynamic micro-batches. The
settings are those of docs/frameworks/verl.md, in fp32. What needs a GPU is stood in for as in tests/frameworks.
"""

import importlib
import json
import os
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from common import ROOT, cpu_name, parser, table
from harness import race
from huggingface_hub import snapshot_download

sys.path.insert(0, str(ROOT / "tests" / "frameworks"))
jobs: Any = importlib.import_module("jobs")

MAX_TOKENS = 1024


def on_rank(model: str) -> None:
    """The first pass warms up, on two rows."""
    torch.set_flush_denormal(True)
    job: Any = importlib.import_module("verl_job")
    config = job.make_config(model, [f"actor_rollout_ref.actor.ppo_max_token_len_per_gpu={MAX_TOKENS}"])
    worker = job.ActorRolloutRefWorker(config.actor_rollout_ref, "actor_rollout_ref")
    worker.role = "actor"
    worker.init_model()
    whole = job.make_batch(job.make_turns())
    whole |= dict.fromkeys(("old_log_probs", "ref_log_prob"), whole["returns"] - 10)
    for rows in (2, len(whole["prompts"])):
        batch = {name: x[:rows].chunk(2)[dist.get_rank()] for name, x in whole.items()}
        request = job.as_request(batch, global_batch_size=rows, mini_batch_size=rows, epochs=1)
        dist.barrier()
        start = time.perf_counter()
        worker.update_actor(request)
        dist.barrier()
    Path(f"seconds{dist.get_rank()}.json").write_text(json.dumps(time.perf_counter() - start))


def main() -> None:
    if "RANK" in os.environ:
        return on_rank(sys.argv[1])
    flags = parser(__doc__)
    flags.add_argument("--rounds", type=int, default=3)
    rounds = flags.parse_args().rounds
    model = snapshot_download("HuggingFaceTB/SmolLM2-135M-Instruct", allow_patterns=["*.json", "*.safetensors"])
    with tempfile.TemporaryDirectory() as name:
        environment = jobs.environment_for(["verl", "common"], Path(name), VERL_USE_EXTERNAL_MODULES="verl_on_cpus")
        environment["PYTHONPATH"] += f"{os.pathsep}{ROOT / 'bench'}"

        def seconds(run: Any) -> float:
            run(Path(name), __file__, model)
            return float(json.loads((Path(name) / "seconds0.json").read_text()))

        with (
            jobs.serve(environment, "verl_job") as stock,
            jobs.serve(environment | {"DCP_VERL": "1"}, "verl_job") as ours,
        ):
            found = race({False: partial(seconds, stock), True: partial(seconds, ours)}, rounds, warm_up=0)
    row = [found[False], found[True], found[False] / found[True]]
    table(f"Seconds for a step, on {cpu_name()}:", ["Without DCP", "With DCP", "Speed-up"], [row])


if __name__ == "__main__":
    main()
