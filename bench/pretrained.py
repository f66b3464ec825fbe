"""Fine-tunes a pretrained model on two ranks, with plain DDP and with `parallelize`, and compares the losses.

The task is made up here: to say which colour each half of a picture has. Only SmolVLM gets the pictures.
"""

import random
from functools import partial
from typing import Any

import common
import dcp_attn
import torch
import torch.distributed as dist
import transformers
from forked import on_ranks
from torch.nn.parallel import DistributedDataParallel

SMOLVLM = "HuggingFaceTB/SmolVLM-256M-Instruct"
STEPS, PIXELS = 20, 128
IMAGE = "<fake_token_around_image><global-img>" + "<image>" * 4 + "<fake_token_around_image>"  # for so many pixels
COLOURS = {"red": (1, -1, -1), "green": (-1, 1, -1), "blue": (-1, -1, 1), "yellow": (1, 1, -1), "white": (1, 1, 1)}
ANSWERS = (" It is {} and {}.", " The left half is {}, and the right half is {}.", " {} meets {} in the middle.")


def batch_of(step: int, tokenizer: Any, has_images: bool) -> dict[str, torch.Tensor]:
    """Rank 0 has a long answer, so that it is split, and rank 1 two short ones, so that one is padded."""
    draw, texts, images = random.Random(f"{step} {dist.get_rank()}"), [], []
    for sentences in (1, 2) if dist.get_rank() else (7,):
        names = draw.sample(sorted(COLOURS), 2)
        answer = "".join(draw.choice(ANSWERS).format(*names) for _ in range(sentences))
        texts.append(f"User:{IMAGE * has_images}Colours?\nAssistant:{answer}")
        halves = torch.tensor([COLOURS[name] for name in names], dtype=torch.float32).T
        images.append(halves.repeat_interleave(PIXELS // 2, 1)[None, :, None].expand(1, 3, PIXELS, PIXELS))
    batch = dict(tokenizer(texts, padding=True, padding_side="right", return_tensors="pt", return_token_type_ids=False))
    ignored = (batch["attention_mask"] == 0) | (batch["input_ids"] == tokenizer.convert_tokens_to_ids("<image>"))
    batch["labels"] = batch["input_ids"].masked_fill(ignored, -100)
    return batch | {"pixel_values": torch.stack(images)} if has_images else batch


def losses(name: str, with_dcp: bool) -> list[float]:
    """The ranks' mean in each step. The embeddings, the feed-forward layers and the vision tower are frozen."""
    kind = transformers.AutoModelForImageTextToText if name == SMOLVLM else transformers.AutoModelForCausalLM
    model, tokenizer = kind.from_pretrained(name, dtype=torch.float32), transformers.AutoTokenizer.from_pretrained(name)
    for parameter_name, parameter in model.named_parameters():
        parameter.requires_grad_(not any(x in parameter_name for x in ("embed", "head", "mlp", "feed", "vision")))
    wrapped = DistributedDataParallel(dcp_attn.hf.parallelize(model.train()) if with_dcp else model.train())
    optimizer, found = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 3e-5, fused=True), []
    for step in range(STEPS):
        loss = wrapped(**batch_of(step, tokenizer, name == SMOLVLM), use_cache=False).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        dist.all_reduce(total := loss.detach())
        found.append(float(total) / dist.get_world_size())
    return found


def compare(name: str) -> None:
    pairs = enumerate(zip(losses(name, with_dcp=False), losses(name, with_dcp=True), strict=True), 1)
    rows = [[step, f"{plain:.6f}", f"{ours:.6f}", f"{abs(ours / plain - 1):.0e}"] for step, (plain, ours) in pairs]
    if dist.get_rank() == 0:
        common.table(f"The loss of {name}", ("Step", "Plain DDP", "With DCP", "Relative difference"), rows)


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--model", default=SMOLVLM, help="or the name or folder of a text model, such as a hybrid")
    on_ranks(2, partial(compare, parser.parse_args().model))
