"""A small Llama, trained on three ranks under the paper's masks, beside one process with PyTorch's attention."""

import copy
import os
import random
import sys
from collections.abc import Iterator
from typing import Any

import dcp_attn
import torch
import torch.distributed as dist
import transformers
from common import parser, table, torchrun
from figures import BLUE, ORANGE, figure

RANKS, VOCABULARY, TOLERANCE = 3, 64, 1e-3
MASKS = {
    "causal": "causal",
    "lambda": "lambda:sink_tokens=4,window=48",
    "causal_blockwise": "causal_blockwise:block_tokens=16",
    "shared_question": "shared_question",
}


def sees(mask: str, n: int) -> torch.Tensor:
    """Written from the masks' definitions, and not by DCP."""
    q, k = torch.arange(n)[:, None], torch.arange(n)
    question = n // 5
    answer = ((k - question) // ((n - question) // 4)).clamp(max=3)
    rules = {
        "causal": k >= 0,
        "lambda": (k < 4) | (q - k < 48),
        "causal_blockwise": (k < 16) | (q - k <= 32) | (q >= (n - 1) // 16 * 16),
        "shared_question": (k < question) | (answer[:, None] == answer),
    }
    return rules[mask] & (k <= q)


def batches(steps: int) -> Iterator[list[dict[str, torch.Tensor]]]:
    """Each sequence counts up by a step of its own, with some noise, so that there is something to learn."""
    draw = random.Random(0)
    for _ in range(steps):
        batch = []
        for n in (draw.randint(150, 400), draw.randint(30, 120), draw.randint(10, 40)):
            start, stride = draw.randrange(VOCABULARY), draw.randint(1, 4)
            tokens = [start + stride * i if draw.random() > 0.1 else draw.randrange(VOCABULARY) for i in range(n)]
            batch.append({"input_ids": torch.tensor(tokens) % VOCABULARY})
        yield batch


def alone(model: Any, batch: list[dict[str, torch.Tensor]], mask: str) -> torch.Tensor:
    total = torch.zeros(())
    for tokens in (sample["input_ids"] for sample in batch):
        logits = model(tokens[None], attention_mask=sees(mask, len(tokens))[None, None], use_cache=False).logits
        total = total + torch.nn.functional.cross_entropy(logits[0, :-1], tokens[1:], reduction="sum")
    return total / sum(len(sample["input_ids"]) - 1 for sample in batch)


def train(mask: str, steps: int) -> tuple[list[float], list[float]]:
    """The losses under DCP and, on the last rank, those of one process."""
    torch.manual_seed(0)
    sizes: dict[str, Any] = {
        "hidden_size": 64,
        "intermediate_size": 128,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
    }
    config = transformers.LlamaConfig(vocab_size=VOCABULARY, num_key_value_heads=2, **sizes)
    model: Any = transformers.LlamaForCausalLM(config)
    single = copy.deepcopy(model)
    dcp_attn.hf.enable(model)
    shared = torch.nn.parallel.DistributedDataParallel(model)
    optimisers = [torch.optim.AdamW(each.parameters(), lr=2e-3) for each in (model, single)]
    ours, theirs = [], []
    slow = {"forward_tflops": 1e-4, "backward_tflops": 1e-4}  # so that even these lengths are split
    for batch in batches(steps):
        inputs, plan = dcp_attn.shard_batch(batch, lambda _: MASKS[mask], config=config, profile=slow)
        losses = [
            shared(**inputs, dcp_plan=plan).loss,
            *([alone(single, batch, mask)] if dist.get_rank() == RANKS - 1 else []),
        ]
        for loss, optimiser in zip(losses, optimisers, strict=False):
            loss.backward()
            optimiser.step()
            optimiser.zero_grad()
        total = losses[0].detach()
        dist.all_reduce(total)
        ours.append(float(total) / RANKS)
        theirs += [float(loss.detach()) for loss in losses[1:]]
    return ours, theirs


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, default=100)
    steps = arguments.parse_args().steps
    if "RANK" not in os.environ:
        os.execvp("env", torchrun(RANKS, *sys.argv))
    dist.init_process_group("gloo")
    curves = {mask: train(mask, steps) for mask in MASKS}
    is_last = dist.get_rank() == RANKS - 1
    dist.destroy_process_group()
    if not is_last:
        return
    gaps = {mask: max(abs(a - b) for a, b in zip(*pair, strict=True)) for mask, pair in curves.items()}
    rows = [[mask, ours[0], ours[-1], f"{gaps[mask]:.1e}"] for mask, (ours, _) in curves.items()]
    table(f"Loss over {steps} steps in fp32, measured:", ["Mask", "First", "Last", "Largest difference"], rows)
    with figure("losses", "Training loss of a small Llama, measured", 1, 4, sharey=True) as axes:
        for each, (mask, (ours, theirs)) in zip(axes.flat, curves.items(), strict=True):
            each.plot(theirs, color=ORANGE, lw=3.5, label="one process, PyTorch's attention")
            each.plot(ours, color=BLUE, lw=1, label=f"DCP on {RANKS} ranks")
            each.set(title=f"{mask}\nlargest difference {gaps[mask]:.0e}", xlabel="step")
    if max(gaps.values()) > TOLERANCE:
        raise SystemExit("the losses differ")


if __name__ == "__main__":
    main()
