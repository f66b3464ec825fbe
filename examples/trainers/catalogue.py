"""What the examples share: their flags, the trainers' settings, and a made-up catalogue to ask about."""

import argparse
import random
from typing import Any

import torch

THINGS = ("lamp", "chair", "kettle", "clock", "mirror", "basket", "ladder", "pillow", "radio", "teapot", "stool", "rug")


def read_flags(description: str | None) -> tuple[str, dict[str, Any]]:
    """The model's name, and the settings. They use GPUs with NCCL and bf16 if there are any, and else CPUs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--output", default="trainer_output")
    given, on_gpu = parser.parse_args(), torch.cuda.is_available()
    settings: dict[str, Any] = {"use_cpu": not on_gpu, "bf16": on_gpu, "dataloader_pin_memory": on_gpu}
    settings |= {"output_dir": given.output, "max_steps": given.steps, "logging_steps": 1, "save_strategy": "no"}
    return given.model, settings | {"ddp_find_unused_parameters": False, "report_to": []}


def question(seed: int) -> tuple[list[dict[str, str]], str, int]:
    """A user's message with a list of prices, the thing that it asks about, and its price."""
    draw = random.Random(seed)
    prices = {thing: draw.randint(2, 99) for thing in draw.sample(THINGS, draw.randint(2, len(THINGS)))}
    asked, catalogue = draw.choice(list(prices)), " ".join(f"A {thing} costs ${x}." for thing, x in prices.items())
    return [{"role": "user", "content": f"{catalogue} What does a {asked} cost?"}], asked, prices[asked]


def answer(text: str) -> list[dict[str, str]]:
    return [{"role": "assistant", "content": text}]
