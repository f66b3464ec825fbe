"""Whole steps of stock trainers on SmolLM2-135M, with and without `parallelize`. All is measured, on two CPU ranks.

Both sides get the same samples, and first choose their fastest options on other samples. No option takes more memory
than the first. Without DCP, packed rows get one call of PyTorch's attention for each document, which is what
FlashAttention's variable-length call does on a GPU. And TRL's head is made to skip the tokens without labels, which by
itself it does only on GPUs.
"""

import argparse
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
PROMPTS, ANSWERS, GROUP = (384, 640), (32, 96), 8  # in tokens, and completions of a prompt
SHALLOW = {"num_hidden_layers": 3}  # the model on which options are chosen
LONG = 2048  # tokens of a document, where memory is measured
Settings = dict[str, Any]
SETTINGS: Settings = {"use_cpu": True, "bf16": False, "activation_checkpointing": False, "max_steps": 1}
SETTINGS |= {"save_strategy": "no", "report_to": [], "disable_tqdm": True}
SETTINGS |= {"dataloader_pin_memory": False, "ddp_find_unused_parameters": False}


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


def agent(model: Any, data: Path | None, draw: random.Random, settings: Settings) -> Any:
    """A row for each of 8 turns, in two episodes under one system prompt."""
    system, samples = ids(300, draw), []
    for _ in range(RANKS):
        past = system + ids(draw.randint(60, 140), draw)
        for _ in range(8):
            action = ids(draw.randint(16, 48), draw)
            samples.append({"input_ids": past + action, "labels": [-100] * len(past) + action})
            past = past + action + ids(draw.randint(24, 72), draw)
    arguments = trl.SFTConfig(**settings, max_length=None)
    samples_set = datasets.Dataset.from_list(samples)
    return trl.SFTTrainer(model, arguments, train_dataset=samples_set, processing_class=tokenizer())


def grpo(
    prompts: tuple[int, int],
    answers: tuple[int, int] | None,
    model: Any,
    _: Any,
    draw: random.Random,
    settings: Settings,
) -> Any:
    """Completions are made up, with lengths within `answers`. Without those, 64 tokens are generated."""

    def reward(completions: list[str], **_: object) -> list[float]:
        return [float(len(each)) for each in completions]

    def made_up(rows: list[list[int]], *_: object, **__: object) -> tuple[list[list[int]], None, None]:
        assert answers is not None
        return [[*ids(own.randint(*answers) - 1, own), tokenizer().eos_token_id] for _ in rows], None, None

    count = RANKS * settings["per_device_train_batch_size"] * settings["gradient_accumulation_steps"] // GROUP
    given = datasets.Dataset.from_dict({"prompt": [text(prompts, draw) for _ in range(count)]})
    sampling = {"max_completion_length": answers[1] if answers else 64, "generation_kwargs": {"min_new_tokens": 64}}
    arguments = trl.GRPOConfig(**settings, **sampling, num_generations=GROUP)
    trainer = trl.GRPOTrainer(model, reward, arguments, given, processing_class=tokenizer())
    if answers:
        own, trainer._generate_single_turn = random.Random(draw.random() + dist.get_rank()), made_up
    return trainer


def shapes(*pairs: tuple[int, int]) -> dict[str, Settings]:
    names = "per_device_train_batch_size", "gradient_accumulation_steps"
    return {f"{pair[0]} x {pair[1]}": dict(zip(names, pair, strict=True)) for pair in pairs}


class Task(NamedTuple):
    make: Callable[[Any, Path | None, random.Random, Settings], Any]
    options: dict[str, Settings]


REBALANCED: Settings = {"train_sampling_strategy": "batch_rebalance"}
TASKS = {
    "GRPO, training pass": Task(partial(grpo, PROMPTS, ANSWERS), shapes((2, 8), (1, 16))),
    "GRPO, with generation": Task(partial(grpo, PROMPTS, None), shapes((2, 8))),
    "GRPO, maths": Task(partial(grpo, (16, 48), (128, 384)), shapes((2, 4), (1, 8))),
    "Agents' turns": Task(agent, shapes((1, 8)) | {"1 x 8, rebalanced": shapes((1, 8))["1 x 8"] | REBALANCED}),
    "DPO": Task(dpo, shapes((2, 1), (1, 2))),
    "SFT, long-tailed": Task(
        long_tailed,
        {
            "packed": {"packing": True, "padding_free": True},
            "padding-free": {"padding_free": True},
            "padding-free, rebalanced": {"padding_free": True} | REBALANCED,
        },
    ),
    "SFT, equal lengths": Task(equal_sft, {"4 x 1": {}}),
    "Trainer, equal lengths": Task(equal_trainer, {"4 x 1": {}}),
}


class Clock(transformers.TrainerCallback):
    """A step is planning, forward, backward, the exchange of gradients and the optimiser."""

    seconds = 0.0

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        dist.barrier()
        self.seconds -= time.perf_counter()

    def on_step_end(self, *_: Any, **__: Any) -> None:
        dist.barrier()
        self.seconds += time.perf_counter()


class Peak(transformers.TrainerCallback):
    """The most bytes of tensors that a step adds, by PyTorch's profiler."""

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._profile: Any = torch.profiler.profile(profile_memory=True)
        self._profile.start()

    def on_pre_optimizer_step(self, *_: Any, **__: Any) -> None:
        self._profile.stop()
        events = sorted(self._profile.profiler.kineto_results.events(), key=lambda event: event.start_ns())
        self.bytes = torch.tensor([each.nbytes() for each in events if each.name() == "[memory]"]).cumsum(0).max()
        dist.all_reduce(self.bytes, dist.ReduceOp.MAX)


def train(trainer: Any, callback: Any, with_dcp: bool, max_tokens: int | None = None) -> None:
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.add_callback(callback)
    if with_dcp:
        dcp_attn.hf.parallelize(trainer, max_tokens=max_tokens)
    for model in filter(None, (trainer.model.train(), getattr(trainer, "ref_model", None))):
        with torch.no_grad():  # the first call has costs that come only once
            model(torch.arange(8)[None], labels=torch.arange(8)[None])
    trainer.train()


def run(given: Any, task: Task, option: str, with_dcp: bool, seeds: Iterator[int], **changes: int) -> float:
    model, clock = transformers.AutoModelForCausalLM.from_pretrained(MODEL, dtype=given.dtype, **changes), Clock()
    with tempfile.TemporaryDirectory() as folder:
        settings = SETTINGS | {"output_dir": folder} | task.options[option]
        train(task.make(model, given.data, random.Random(next(seeds)), settings), clock, with_dcp)
    seconds = torch.tensor(clock.seconds)
    dist.broadcast(seconds, 0)
    return float(seconds)


def activations(given: Any, with_dcp: bool, max_tokens: int | None) -> float:
    """In GB. A step has two micro-batches, so the gradients are there at the peak, and are taken off."""
    model, peak = transformers.AutoModelForCausalLM.from_pretrained(MODEL, dtype=given.dtype), Peak()
    draw = random.Random(0)
    samples = datasets.Dataset.from_dict({"input_ids": [ids(LONG, draw) for _ in range(2 * RANKS)]})
    with tempfile.TemporaryDirectory() as folder:
        arguments = trl.SFTConfig(folder, **SETTINGS, **shapes((1, 2))["1 x 2"], max_length=None)
        trainer = trl.SFTTrainer(model, arguments, train_dataset=samples, processing_class=tokenizer())
        train(trainer, peak, with_dcp, max_tokens)
    return float(peak.bytes - sum(each.nbytes for each in model.parameters())) / 1e9


def memory(given: Any) -> Iterator[list[object]]:
    stock = activations(given, False, None)
    for budget in (None, LONG // 2):
        ours = activations(given, True, budget)
        yield [budget or "the default", stock, ours, ours / stock]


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
    arguments.add_argument("--rounds", type=int, default=3)
    arguments.add_argument("--dtype", default="float32")
    arguments.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    arguments.add_argument("--memory", action=argparse.BooleanOptionalAction, default=True)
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
    if given.memory:
        table("Activations of the fuller rank, in GB:", ["max_tokens", *header[1:3], "Share"], memory(given))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
