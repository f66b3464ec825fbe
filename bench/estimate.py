"""dcp estimate against measured training on two CPU ranks, and its own time and memory on large data sets.

The rates are calibrated on steps that no case contains. In each case both setups take the same steps, in turns.
"""

import json
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dcp_attn
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
import torch.distributed as dist
import transformers
from common import DCP, ROOT, Record, cpu_name, lengths, output_of, parser, records, table, timed, torchrun
from harness import Sample, race
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

RANKS = 2
ROUNDS = 3
ESTIMATE = sys.executable, "-m", "dcp_attn_command", "estimate"
# Each case: its lengths or the data set that they are drawn from, their cap, a rank's samples in a step, and the steps.
CASES: dict[str, tuple[str | list[int], int, int, int]] = {
    "equal": ([384] * 4, 384, 1, 2),
    "uneven": ("flexsp_wikipedia", 768, 1, 2),
    "padded": ("flexsp_wikipedia", 320, 2, 2),
    "prompts": ("flexsp_wikipedia", 48, 4, 2),
    "long": ([1536, 128], 1536, 1, 1),
}
PROMPT_TOKENS = 128

Rows = list[list[int]]


def tokens(count: int, draw: random.Random) -> list[int]:
    return [draw.randrange(1, 40000) for _ in range(count)]


def rows_of(case: str, data: Path | None, seed: int) -> Rows:
    source, cap, per_rank, steps = CASES[case]
    draw, count = random.Random(f"{case} {seed}"), RANKS * per_rank * steps
    sizes = draw.sample(lengths(data, source), count) if isinstance(source, str) else source
    prompts = [tokens(PROMPT_TOKENS * (case == "prompts"), draw) for _ in range(count // per_rank)]
    return [prompts[i // per_rank] + tokens(max(min(size, cap), 2), draw) for i, size in enumerate(sizes)]


class Trainer:
    """On each rank: FSDP, activation checkpointing and Adam, in fp32. The weights are random, which costs the same."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.setup, settings = folder, "fsdp", transformers.AutoConfig.from_pretrained(folder)
        with torch.device("meta"):
            self.model: Any = transformers.AutoModelForCausalLM.from_config(settings, dtype=torch.float32)
        self.model.activation_checkpointing_enable()
        mesh = init_device_mesh("cpu", (RANKS,))
        for module in (*self.model.model.layers, self.model):
            fully_shard(module, mesh=mesh)
        self.model.to_empty(device="cpu").train()
        for tensor in (*self.model.parameters(), *self.model.buffers()):
            getattr(tensor, "_local_tensor", tensor).detach().uniform_(-0.05, 0.05)
        self.optimizer = torch.optim.AdamW(self.model.parameters(), 1e-5, fused=True)

    def step(self, rows: Rows) -> float:
        """The seconds of one step, in which this rank is given these rows."""
        ids = torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], batch_first=True)
        dist.barrier()
        start = time.perf_counter()
        labels = ids.masked_fill(ids == 0, -100)
        self.model(input_ids=ids, attention_mask=ids > 0, labels=labels, use_cache=False).loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()
        dist.barrier()
        return time.perf_counter() - start

    def use(self, setup: str) -> None:
        if setup == "fsdp":
            dcp_attn.hf.disable(self.model)
        elif self.setup != setup:
            dcp_attn.hf.parallelize(self.model, profile=self.folder / "profile.json")
            self.model(input_ids=torch.ones(1, 2, dtype=torch.int64), use_cache=False)  # this call proves the model
        self.setup = setup

    def steps(self, setup: str, steps: list[Rows]) -> float:
        self.use(setup)
        return sum(map(self.step, steps))


def attention_tflops(config: Any, length: int = 1536) -> float:
    """Of PyTorch's kernel, which plain FSDP uses."""
    heads = config.num_attention_heads, config.num_key_value_heads, config.num_key_value_heads
    q, k, v = (torch.randn(1, count, length, config.head_dim, requires_grad=True) for count in heads)
    attend = partial(torch.nn.functional.scaled_dot_product_attention, q, k, v, is_causal=True, enable_gqa=True)
    seconds = statistics.median(timed(lambda: torch.autograd.grad(attend().sum(), (q, k, v))) for _ in range(3))
    return float(7 * length**2 * heads[0] * config.head_dim / seconds / 1e12)


def train(folder: Path) -> None:
    # Or the threads that move a busy rank's messages would run on an idle rank's core.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(os.environ["RANK"]) % len(cores)]})
    dist.init_process_group("gloo")
    trainer, rank, draw = Trainer(folder), dist.get_rank(), random.Random(0)
    trainer.step([tokens(2, draw)])  # Adam makes its state
    found: Record = {"baseline_tflops": attention_tflops(trainer.model.config)}
    probes = race({length: partial(trainer.step, [tokens(length, draw)]) for length in (2, 402)}, ROUNDS, 0)
    found["calibration"] = [sample.median for sample in probes.values()]
    for case, rows in json.loads((folder / "cases.json").read_text()).items():
        per_rank = CASES[case][2]
        steps = [rows[first : first + per_rank] for first in range(rank * per_rank, len(rows), RANKS * per_rank)]
        seconds = race({setup: partial(trainer.steps, setup, steps) for setup in ("fsdp", "dcp")}, ROUNDS, 0)
        found[case] = {setup: sample.values for setup, sample in seconds.items()}
    if rank == 0:
        (folder / "measured.json").write_text(json.dumps(found))
    dist.destroy_process_group()


def calibrated(config: Any, measured: Record, memory_gbs: float) -> list[object]:
    """A step of two tokens is all messages and optimizer. What 400 more tokens add is the matrix products."""
    empty, full = measured["calibration"]
    with torch.device("meta"):
        parameters = transformers.AutoModelForCausalLM.from_config(config).num_parameters()
    head = config.hidden_size * config.vocab_size
    matmul = 400 * (8 * (parameters - head) + 6 * head) / (full - empty) / 1e12
    link = 6 * parameters / max(empty - 14 * parameters / (1e9 * memory_gbs), 1e-3) / 1e9
    return ["--matmul-tflops", matmul, "--intra-node-gbs", link, "--baseline-tflops", measured["baseline_tflops"]]


def against_training(model: str, cases: dict[str, Rows], folder: Path) -> Iterator[list[object]]:
    config, profile = transformers.AutoConfig.from_pretrained(model), folder / "profile.json"
    config.save_pretrained(folder)
    (folder / "cases.json").write_text(json.dumps(cases))
    shape = (
        "--heads",
        config.num_attention_heads,
        "--kv-heads",
        config.num_key_value_heads,
        "--head-dim",
        config.head_dim,
    )
    rates = json.loads(output_of(DCP, "calibrate", "--devices", RANKS, "--dtype", "fp32", *shape))
    profile.write_text(json.dumps(rates | {"overlap_share": 1}))  # a rank's one core also moves its messages
    output_of(*torchrun(RANKS, __file__, folder))
    measured = json.loads((folder / "measured.json").read_text())
    flags = ["--model", folder, "--devices", RANKS, "--profile", profile, "--dtype", "fp32"]
    flags += calibrated(config, measured, rates["memory_gbs"])
    for case, rows in cases.items():
        pq.write_table(pa.table({"input_ids": rows}), folder / "case.parquet")
        dcp, fsdp, _ = records(*ESTIMATE, folder / "case.parquet", *flags, "--samples-per-device", CASES[case][2])
        predicted = dcp["tokens_per_second"] / fsdp["tokens_per_second"]
        theirs, ours = (Sample(tuple(measured[case][setup])) for setup in ("fsdp", "dcp"))
        ratio, rate = theirs / ours, sum(map(len, rows)) / ours.median
        error = f"{predicted / ratio.median - 1:+.0%}"
        yield [case, ratio, predicted, error, round(rate), round(dcp["tokens_per_second"])]


def on_parquet(sizes: list[int], samples: int, folder: Path) -> list[object]:
    """Random tokens, which no encoding makes smaller, written as the datasets library would."""
    draw, path = np.random.default_rng(0), folder / "large.parquet"
    chosen = np.resize(sizes, samples)
    with pq.ParquetWriter(path, pa.schema({"input_ids": pa.list_(pa.int32())})) as file:
        for group in np.array_split(chosen, max(samples // 1000, 1)):
            ids = draw.integers(128256, size=group.sum(), dtype=np.int32)
            file.write(pa.table({"input_ids": pa.ListArray.from_arrays(np.append(0, group.cumsum()), ids)}))
    cluster = "--nodes", 4, "--devices-per-node", 8, "--profile", "h100"
    command = *ESTIMATE, "--model", ROOT / "examples/llama-8b.json", path, *cluster
    output_of("time", "-f", "%e %M", "-o", folder / "time.txt", *command)
    seconds, kilobytes = map(float, (folder / "time.txt").read_text().split())
    return [f"{samples:,}", f"{chosen.sum():,}", round(path.stat().st_size / 1e6), seconds, round(kilobytes / 1e3)]


def main() -> None:
    torch.set_num_threads(1)
    if "RANK" in os.environ:
        return train(Path(sys.argv[1]))
    arguments = parser(__doc__)
    arguments.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="only its config is read")
    arguments.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    arguments.add_argument("--seed", type=int, default=0, help="draws the cases' lengths")
    arguments.add_argument("--samples", nargs="*", type=int, default=[100_000, 1_000_000], help="in Parquet files")
    given = arguments.parse_args()
    print(f"PyTorch {torch.__version__} on {cpu_name()}")
    with tempfile.TemporaryDirectory() as name:
        if cases := {case: rows_of(case, given.data, given.seed) for case in given.cases}:
            header = ["Case", "Measured", "Estimated", "Error", "DCP's tokens/s: measured", "estimated"]
            table("DCP's speed over plain FSDP:", header, against_training(given.model, cases, Path(name)))
        if given.samples:
            rows = (on_parquet(lengths(given.data, "flexsp_wikipedia"), n, Path(name)) for n in given.samples)
            table("The estimate's own cost:", ["Samples", "Tokens", "File, MB", "Seconds", "Memory, MB"], rows)


if __name__ == "__main__":
    main()
