"""Trains SmolVLM-256M on pictures, on two ranks, with and without `parallelize`, and compares the losses."""

import os
import random
import sys
from typing import Any

import dcp_attn
import torch
import torch.distributed as dist
import transformers
from common import parser, table
from PIL import Image, ImageDraw

MODEL, RANKS, SIDE = "HuggingFaceTB/SmolVLM-256M-Instruct", 2, 128
COLOURS = ("red", "green", "blue", "yellow", "purple", "orange")


def batch_of(tokenizer: Any, image_token: int, per_image: int, draw: random.Random) -> dict[str, torch.Tensor]:
    """Two questions of different lengths about one picture, which DCP computes once."""
    colour, ground = draw.sample(COLOURS, 2)
    picture = Image.new("RGB", (SIDE, SIDE), ground)
    ImageDraw.Draw(picture).circle((draw.randrange(SIDE), draw.randrange(SIDE)), SIDE // 3, colour)
    pixels = torch.tensor(list(picture.tobytes())).view(SIDE, SIDE, 3).permute(2, 0, 1) / 127.5 - 1
    texts = (
        f"Which colour is the disc? {colour}.",
        "Describe it." + f" A {colour} disc on {ground}." * draw.randint(1, 4),
    )
    batch = tokenizer.pad({"input_ids": [[image_token] * per_image + tokenizer.encode(text) for text in texts]})
    ids, mask = (torch.tensor(batch[name]) for name in ("input_ids", "attention_mask"))
    labels = ids.masked_fill((mask == 0) | (ids == image_token), -100)
    return {"input_ids": ids, "attention_mask": mask, "labels": labels, "pixel_values": pixels.expand(2, 1, -1, -1, -1)}


def losses(steps: int, with_dcp: bool) -> list[float]:
    model: Any = transformers.AutoModelForImageTextToText.from_pretrained(MODEL, dtype=torch.float32)
    if with_dcp:
        dcp_attn.hf.parallelize(model)
    tokenizer, config = transformers.AutoTokenizer.from_pretrained(MODEL), model.config
    per_image = (SIDE // config.vision_config.patch_size // config.scale_factor) ** 2
    wrapped, optimizer = (
        torch.nn.parallel.DistributedDataParallel(model.train()),
        torch.optim.SGD(model.parameters(), 1e-3),
    )
    found, draw = [], random.Random(dist.get_rank())
    for _ in range(steps):
        loss = wrapped(**batch_of(tokenizer, config.image_token_id, per_image, draw), use_cache=False).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        found.append(loss.item())
    return found


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, default=20)
    steps = arguments.parse_args().steps
    if "RANK" not in os.environ:
        launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
        os.execv(sys.executable, [*launcher, "--nproc-per-node", str(RANKS), *sys.argv])
    dist.init_process_group("gloo")
    pairs = enumerate(zip(losses(steps, False), losses(steps, True), strict=True))
    rows = [[step, f"{stock:.5f}", f"{ours:.5f}", f"{abs(ours / stock - 1):.1e}"] for step, (stock, ours) in pairs]
    if dist.get_rank() == 0:
        table("The loss of rank 0:", ["Step", "Without DCP", "With DCP", "Relative difference"], rows)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
