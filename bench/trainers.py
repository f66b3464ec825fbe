"""Whole steps of stock trainers on SmolLM2-135M, with and without `parallelize`. All is measured, on two CPU ranks.

Both sides get the same samples, and first choose their fastest options on other samples. Without DCP, packed rows get
one call of PyTorch's attention for each document, which is what FlashAttention's variable-length call does on a GPU.
And TRL's head is made to skip the tokens without labels, which by itself it does only on GPUs.
"""

import copy
import importlib
import itertools
import os
import random
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import datasets
import dcp_attn
import torch
import torch.distributed as dist
import transformers
import trl
from common import cpu_name, lengths, parser, table, torchrun
from harness import best_option, race

MODEL, RANKS = "HuggingFaceTB/SmolLM2-135M-Instruct", 2
ROW, SHRINK = 3072, 10  # tokens in a packed row, and how much shorter its documents are than the data set's
PROMPTS, ANSWERS, COMPLETION = (384, 640), (32, 96), 24  # in tokens
SHALLOW = {"num_hidden_layers": 3}  # the model on which options are chosen
Settings = dict[str, Any]


def per_document(module: Any, *tensors: torch.Tensor, **more: Any) -> tuple[torch.Tensor, None]:
    starts = (more["position_ids"][0] == 0).nonzero()[1:, 0].tolist()
    attend = partial(torch.nn.functional.scaled_dot_product_attention, is_causal=True, enable_gqa=True)
    documents = zip(*(x.tensor_split(starts, 2) for x in tensors[:3]), strict=True)
    return torch.cat([attend(*each, scale=more["scaling"]).transpose(1, 2) for each in documents], 1), None


@cache
def tokenizer() -> Any:
    return transformers.AutoTokenizer.from_pretrained(MODEL)


def ids(length: int, draw: random.Random) -> list[int]:
    return draw.choices(range(1000, 40000), k=length)


def text(limits: tuple[int, int], draw: random.Random) -> str:
    """Of words that are one token each."""
    words = sorted(word[1:] for word in tokenizer().get_vocab() if word[0] == "Ġ" and word[1:].encode().isalpha())
    return "".join(f" {word}" for word in draw.choices(words, k=draw.randint(*limits)))


@cache
def packed_rows(data: Path | None) -> list[list[int]]:
    sizes = [min(max(size // SHRINK, 2), ROW) for size in lengths(data, "ldc_pretrain")[:1000]]
    return list(trl.pack_dataset(datasets.Dataset.from_dict({"x": [[0] * n for n in sizes]}), ROW)["seq_lengths"])


def sft(model: Any, sizes: list[int], draw: random.Random, settings: Settings) -> Any:
    """Unless they are packed, the samples are made up to whole batches with some of two tokens."""
    sizes = sizes + [2] * (0 if settings.get("packing") else -len(sizes) % RANKS)
    rows = 1 if settings.get("packing") else len(sizes) // RANKS
    if settings.get("padding_free"):
        model.set_attn_implementation("per_document")
    limit = None if settings.get("padding_free") and not settings.get("packing") else ROW
    samples = datasets.Dataset.from_dict({"input_ids": [ids(size, draw) for size in sizes]})
    arguments = trl.SFTConfig(**settings, per_device_train_batch_size=rows, max_length=limit)
    return trl.SFTTrainer(model, arguments, train_dataset=samples, processing_class=tokenizer())


def long_tailed(model: Any, data: Path | None, draw: random.Random, settings: Settings) -> Any:
    return sft(model, [size for row in draw.sample(packed_rows(data), RANKS) for size in row], draw, settings)


def equal_sft(model: Any, data: Path | None, draw: random.Random, settings: Settings) -> Any:
    return sft(model, [256] * (4 * RANKS), draw, settings)


def equal_trainer(model: Any, data: Path | None, draw: random.Random, settings: Settings) -> Any:
    samples = [dict.fromkeys(("input_ids", "labels"), ids(256, draw)) for _ in range(4 * RANKS)]
    arguments = transformers.TrainingArguments(**settings, per_device_train_batch_size=4)
    return transformers.Trainer(model, arguments, train_dataset=datasets.Dataset.from_list(samples))


def dpo(model: Any, data: Path | None, draw: random.Random, settings: Settings) -> Any:
    limits = {"prompt": PROMPTS, "chosen": ANSWERS, "rejected": ANSWERS}
    pairs = [{name: text(each, draw) for name, each in limits.items()} for _ in range(2 * RANKS)]
    samples = {"train_dataset": datasets.Dataset.from_list(pairs), "processing_class": tokenizer()}
    return trl.DPOTrainer(model, copy.deepcopy(model), trl.DPOConfig(**settings), **samples)


def grpo(model: Any, data: Path | None, draw: random.Random, settings: Settings) -> Any:
    def reward(completions: list[str], **_: object) -> list[float]:
        return [float(len(each)) for each in completions]

    prompts = datasets.Dataset.from_dict({"prompt": [text(PROMPTS, draw) for _ in range(RANKS)]})
    sampling = {"max_completion_length": COMPLETION, "generation_kwargs": {"min_new_tokens": COMPLETION}}
    arguments = trl.GRPOConfig(**settings, **sampling, per_device_train_batch_size=4, num_generations=4)
    return trl.GRPOTrainer(model, reward, arguments, prompts, processing_class=tokenizer())


class Task(NamedTuple):
    make: Callable[[Any, Path | None, random.Random, Settings], Any]
    options: dict[str, Settings]


TASKS = {
    "SFT, long-tailed": Task(
        long_tailed,
        {
            "packed": {"packing": True, "padding_free": True},
            "padding-free": {"padding_free": True},
            "padding-free, rebalanced": {"padding_free": True, "train_sampling_strategy": "batch_rebalance"},
        },
    ),
    "DPO": Task(
        dpo,
        {
            "two pairs at once": {"per_device_train_batch_size": 2},
            "one pair at a time": {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 2},
        },
    ),
    "GRPO, without generation": Task(grpo, {"one prompt a rank": {}}),
    "SFT, equal lengths": Task(equal_sft, {"plain rows": {}}),
    "Trainer, equal lengths": Task(equal_trainer, {"plain rows": {}}),
}


class Clock(transformers.TrainerCallback):
    """A step is forward, backward, the exchange of gradients and the optimiser."""

    def __init__(self, trainer: Any) -> None:
        self.seconds, self._generate = 0.0, getattr(trainer, "_generate_and_score_completions", None)
        trainer._generate_and_score_completions = self._generate_untimed
        trainer.add_callback(self)

    def _generate_untimed(self, *inputs: Any) -> Any:
        assert self._generate is not None
        self.on_step_end()
        found = self._generate(*inputs)
        self.on_step_begin()
        return found

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        dist.barrier()
        self.seconds -= time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        dist.barrier()
        self.seconds += time.perf_counter()


def run(given: Any, task: Task, option: str, with_dcp: bool, seeds: Iterator[int], **changes: int) -> float:
    model = transformers.AutoModelForCausalLM.from_pretrained(MODEL, dtype=given.dtype, **changes)
    if with_dcp:
        dcp_attn.hf.parallelize(model)
    with tempfile.TemporaryDirectory() as folder:
        settings = {"output_dir": folder, "use_cpu": True, "bf16": False, "activation_checkpointing": False}
        settings |= {"max_steps": 1, "save_strategy": "no", "report_to": [], "disable_tqdm": True}
        settings |= {"dataloader_pin_memory": False, "ddp_find_unused_parameters": False}
        trainer = task.make(model, given.data, random.Random(next(seeds)), settings | task.options[option])
        trainer.remove_callback(transformers.PrinterCallback)
        with torch.no_grad():  # the first call has costs that come only once
            model(torch.arange(8)[None])
        clock = Clock(trainer)
        trainer.train()
    seconds = torch.tensor(clock.seconds)
    dist.broadcast(seconds, 0)
    return float(seconds)


def compare(given: Any, name: str) -> list[object]:
    """Each round has new samples, so no plan is used twice."""
    task, chosen = TASKS[name], {}
    for with_dcp in (False, True):
        tries = {
            each: partial(run, given, task, each, with_dcp, itertools.count(1000), **SHALLOW) for each in task.options
        }
        chosen[with_dcp] = best_option(tries, rounds=1, warm_up=0)
    sides = {
        with_dcp: partial(run, given, task, each, with_dcp, itertools.count()) for with_dcp, each in chosen.items()
    }
    seconds = race(sides, given.rounds, warm_up=0)
    return [name, *(f"{seconds[side].median:.1f} s, {chosen[side]}" for side in chosen), seconds[False] / seconds[True]]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rounds", type=int, default=5)
    arguments.add_argument("--dtype", default="float32")
    arguments.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    given = arguments.parse_args()
    if "RANK" not in os.environ:
        print(
            f"PyTorch {torch.__version__} and TRL {trl.__version__}, a core of {cpu_name()} for each rank", flush=True
        )
        os.execvp("env", torchrun(RANKS, *sys.argv))
    torch.set_flush_denormal(True)  # tiny probabilities slow some CPUs down many times over, and no GPU
    dist.init_process_group("gloo")
    vars(importlib.import_module("trl.trainer.utils"))["_use_triton"] = lambda _: True
    transformers.AttentionInterface.register("per_document", per_document)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    datasets.disable_progress_bars()
    sys.stdout = sys.stdout if dist.get_rank() == 0 else open(os.devnull, "w")  # noqa: SIM115
    for with_dcp in (False, True):  # to warm up
        run(
            given,
            Task(lambda model, _, *rest: sft(model, [64], *rest), {"": {}}),
            "",
            with_dcp,
            itertools.count(),
            **SHALLOW,
        )
    header = ["Task", "Without DCP", "With DCP", "Speed-up"]
    table("Seconds for a step:", header, (compare(given, name) for name in given.tasks))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
