"""dcp estimate against TRL's trainers on two CPU ranks, and its own time and memory on a large data set.

It is used as the manual says, with rates from dcp_attn.calibrate, which sees none of the cases. The model is a Llama of
6 million parameters with random weights, trained in fp32 under DDP. Generation is replaced by given completions.
"""

import json
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import dcp_attn
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tokenizers
import torch
import torch.distributed as dist
import transformers
import trl
from common import ROOT, Record, cpu_name, lengths, output_of, parser, records, table, timed, torchrun
from harness import Sample, race

RANKS, STEPS, GROUP, VOCABULARY = 2, 3, 8, 2048  # the first step does not count
HEADS, KV_HEADS, HEAD_DIM = 4, 2, 64
ESTIMATE = sys.executable, "-m", "dcp_attn_command", "estimate"


def text(median: int, draw: random.Random, spread: float = 0.3) -> str:
    count = int(min(max(median * draw.lognormvariate(0, spread), 4), 6 * median))
    return "".join(f"w{token} " for token in draw.choices(range(2, VOCABULARY), k=count))


def groups(draw: random.Random) -> Iterator[Record]:
    yield {"prompt": text(256, draw), "completions": [text(48, draw) for _ in range(GROUP)]}


def turns(draw: random.Random) -> Iterator[Record]:
    past = text(200, draw)
    for _ in range(4):
        yield {"prompt": past, "completion": (answer := text(30, draw))}
        past += answer + text(60, draw)


def pairs(draw: random.Random) -> Iterator[Record]:
    yield {"prompt": text(256, draw), "chosen": text(48, draw), "rejected": text(48, draw)}


def documents(spread: float, draw: random.Random) -> Iterator[Record]:
    yield {"text": text(256, draw, spread)}


# The trainer, its batch size and accumulation, and what makes its records.
CASES: dict[str, tuple[str, int, int, Callable[[random.Random], Iterator[Record]]]] = {
    "GRPO": ("GRPO", 2, 4, groups),
    "Agents' turns": ("SFT", 1, 8, turns),
    "DPO": ("DPO", 1, 4, pairs),
    "Uneven lengths": ("SFT", 2, 4, partial(documents, 0.9)),
    "Equal lengths": ("SFT", 2, 4, partial(documents, 0)),
}


def records_of(case: str) -> list[Record]:
    kind, size, accumulation, make = CASES[case]
    draw, count = random.Random(case), STEPS * RANKS * size * accumulation // (GROUP if kind == "GRPO" else 1)
    return [record for _ in range(count) for record in make(draw)][:count]


def save_model(folder: Path) -> None:
    vocabulary = {word: i for i, word in enumerate(["<pad>", "<eos>", *(f"w{i}" for i in range(2, VOCABULARY))])}
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel(vocabulary, "<pad>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    transformers.PreTrainedTokenizerFast(tokenizer_object=core, pad_token="<pad>", eos_token="<eos>").save_pretrained(
        folder
    )
    sizes = {
        "vocab_size": VOCABULARY,
        "hidden_size": HEADS * HEAD_DIM,
        "intermediate_size": 768,
        "num_hidden_layers": 6,
    }
    config = transformers.AutoConfig.for_model(
        "llama", **sizes, num_attention_heads=HEADS, num_key_value_heads=KV_HEADS
    )
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)


def trainer_of(case: str, folder: Path) -> Any:
    (kind, size, accumulation, _), data = CASES[case], records_of(case)
    settings: Record = {"per_device_train_batch_size": size, "gradient_accumulation_steps": accumulation}
    settings |= {"max_steps": STEPS, "use_cpu": True, "bf16": False, "gradient_checkpointing": False}
    settings |= {"save_strategy": "no", "report_to": [], "disable_tqdm": True, "ddp_find_unused_parameters": False}
    settings |= {"dataloader_pin_memory": False, "train_sampling_strategy": "sequential"}
    settings |= {"num_generations": GROUP, "shuffle_dataset": False} if kind == "GRPO" else {"max_length": None}
    more = {"reward_funcs": lambda prompts, **_: [float(i % 3) for i in range(len(prompts))]} if kind == "GRPO" else {}
    given = datasets.Dataset.from_list(
        [{name: x for name, x in each.items() if name != "completions"} for each in data]
    )
    config = getattr(trl, f"{kind}Config")(str(folder / "out"), **settings)
    trainer = getattr(trl, f"{kind}Trainer")(str(folder), args=config, train_dataset=given, **more)
    trainer.remove_callback(transformers.PrinterCallback)
    if kind == "GRPO":
        encode = trainer.processing_class.encode
        left = {tuple(encode(x["prompt"])): [encode(f"{each}<eos>") for each in x["completions"]] for x in data}
        trainer._generate_single_turn = lambda ids, *_, **__: ([left[tuple(each)].pop() for each in ids], None, None)
    return trainer


def train(case: str, folder: Path, with_dcp: bool, computed: list[int]) -> float:
    """The seconds of the steps that count. `computed` gets their tokens in the first feed-forward block."""
    trainer, ends = trainer_of(case, folder), []

    class Clock(transformers.TrainerCallback):
        def on_step_end(self, *_: Any, **__: Any) -> None:
            dist.barrier()
            ends.append(time.perf_counter())

    def count(_: object, inputs: tuple[torch.Tensor]) -> None:
        computed.append(inputs[0].shape[:-1].numel() if ends and torch.is_grad_enabled() else 0)

    trainer.add_callback(Clock)
    trainer.model.model.layers[0].mlp.register_forward_pre_hook(count)
    (dcp_attn.hf.parallelize(trainer, profile=folder / "profile.json") if with_dcp else trainer).train()
    return ends[-1] - ends[0]


def tokens_and_memory(case: str, folder: Path, with_dcp: bool) -> tuple[float, int]:
    """A step's on all ranks, and the fullest rank's peak of tensors by PyTorch's profiler."""
    computed: list[int] = []
    with torch.profiler.profile(profile_memory=True) as profile:
        train(case, folder, with_dcp, computed)
    found: Any = profile.profiler
    events = sorted(found.kineto_results.events(), key=lambda event: event.start_ns())
    peak = torch.tensor([0, *(event.nbytes() for event in events if event.name() == "[memory]")]).cumsum(0).max()
    dist.all_reduce(peak, dist.ReduceOp.MAX)
    dist.all_reduce(tokens := torch.tensor(sum(computed)))
    return int(tokens) / (STEPS - 1), int(peak)


def attention_tflops(length: int = 512) -> float:
    """Of PyTorch's kernel, which the plain trainer uses."""
    q, k, v = (torch.randn(4, count, length, HEAD_DIM, requires_grad=True) for count in (HEADS, KV_HEADS, KV_HEADS))
    attend = partial(torch.nn.functional.scaled_dot_product_attention, q, k, v, is_causal=True, enable_gqa=True)
    seconds = statistics.median(timed(lambda: torch.autograd.grad(attend().sum(), (q, k, v))) for _ in range(9))
    return 4 * 7 * length**2 * HEADS * HEAD_DIM / seconds / 1e12


def on_rank(folder: Path, rounds: int, cases: list[str]) -> None:
    # Or the threads that move a busy rank's messages would run on an idle rank's core.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[int(os.environ["RANK"]) % len(cores)]})
    dist.init_process_group("gloo")
    found: Record = {"baseline_tflops": attention_tflops()}
    for case in cases:
        found[case] = [tokens_and_memory(case, folder, side) for side in (False, True)]
        seconds = race({side: partial(train, case, folder, side, []) for side in (False, True)}, rounds, 0)
        found[case].append((seconds[False] / seconds[True]).values if rounds else ())
    if dist.get_rank() == 0:
        (folder / "measured.json").write_text(json.dumps(found))
    dist.destroy_process_group()


def against_training(cases: list[str], rounds: int, folder: Path) -> Iterator[list[object]]:
    save_model(folder)
    profile, shape = folder / "profile.json", ("--heads", HEADS, "--kv-heads", KV_HEADS, "--head-dim", HEAD_DIM)
    output_of(*torchrun(RANKS, "-m", "dcp_attn.calibrate", *shape, "--output", profile))
    output_of(*torchrun(RANKS, __file__, folder, rounds, *cases))
    measured, note = json.loads((folder / "measured.json").read_text()), json.loads(profile.read_text())["note"]
    flags = [
        "--model",
        folder,
        "--devices",
        RANKS,
        "--profile",
        profile,
        *note.split()[-2:],
        "--dtype",
        "fp32",
        "--ddp",
    ]
    flags += ["--baseline-tflops", measured["baseline_tflops"], "--no-checkpointing", "--no-shuffle"]
    for case in cases:
        data, (plain, ours, gains) = records_of(case), measured[case]
        (folder / "case.jsonl").write_text("\n".join(map(json.dumps, data[len(data) // STEPS :])))
        batch = "--samples-per-device", CASES[case][1], "--accumulation-steps", CASES[case][2]
        dcp, ddp, _ = records(*ESTIMATE, folder / "case.jsonl", *flags, *batch)
        both = (dcp["tokens_computed"], ours[0]), (dcp["memory_bytes"], ours[1]), (ddp["memory_bytes"], plain[1])
        gain, errors = ddp["step_seconds"] / dcp["step_seconds"], [f"{a / b - 1:+.0%}" for a, b in both]
        timed_cells = [Sample(tuple(gains)), f"{gain / statistics.median(gains) - 1:+.0%}"] if gains else ["", ""]
        yield [case, *errors, gain, *timed_cells]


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
    output_of("time", "-f", "%U %S %M", "-o", folder / "time.txt", *command)
    user, system, kilobytes = map(float, (folder / "time.txt").read_text().split())
    return [
        f"{samples:,}",
        f"{chosen.sum():,}",
        round(path.stat().st_size / 1e6),
        user + system,
        round(kilobytes / 1e3),
    ]


def main() -> None:
    torch.set_num_threads(1)
    if "RANK" in os.environ:
        return on_rank(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="*", choices=CASES, default=list(CASES))
    arguments.add_argument("--rounds", type=int, default=3, help="of timed runs; 0 compares only tokens and memory")
    arguments.add_argument("--samples", nargs="*", type=int, default=[100_000], help="in a Parquet file")
    given = arguments.parse_args()
    print(f"PyTorch {torch.__version__} on {cpu_name()}")
    with tempfile.TemporaryDirectory() as name:
        if given.cases:
            header = ["Case", "Tokens computed", "Memory with DCP", "Memory without"]
            header += ["Estimated speed-up", "Measured speed-up", "Its error"]
            table("The estimate's errors:", header, against_training(given.cases, given.rounds, Path(name)))
        if given.samples:
            rows = (on_parquet(lengths(given.data, "flexsp_wikipedia"), n, Path(name)) for n in given.samples)
            table("The estimate's own cost:", ["Samples", "Tokens", "File, MB", "CPU seconds", "Memory, MB"], rows)


if __name__ == "__main__":
    main()
