"""The loader by itself, on one rank: the time of a whole epoch, and how full its batches are."""

import statistics
from collections.abc import Iterator
from typing import Any

import common
import datasets
import dcp_attn
import numpy as np
import torch

SAMPLES = 8000
REPEATS = 3
SETTINGS = (("flexsp_wikipedia", 32768), ("flexsp_wikipedia", 8192), ("ldc_pretrain", 131072))


def epoch(dataset: Any, tokens: int, **options: Any) -> list[int]:
    """The tokens of each batch."""
    loader = dcp_attn.DCPDataloader(dataset, batch_tokens=tokens, shuffle=True, too_long="truncate", **options)
    return [sum(plan.lengths) for _, plan in loader]


def seconds(dataset: Any, tokens: int) -> float:
    return statistics.median(common.timed(lambda: epoch(dataset, tokens)) for _ in range(REPEATS))


def row(name: str, lengths: list[int], tokens: int) -> list[object]:
    draw = np.random.default_rng(0)
    arrays = [draw.integers(50000, size=min(length, tokens)) for length in lengths[:SAMPLES]]
    tensors = [{"input_ids": torch.from_numpy(array)} for array in arrays]
    total, fullness = sum(map(len, arrays)), []
    for packing in ("in_order", "best_fit"):
        batches = epoch(tensors, tokens, packing=packing)
        assert sum(batches) == total
        fullness.append(f"{total / (tokens * len(batches)):.1%}")

    def kinds() -> Iterator[Any]:
        yield tensors
        yield [{"input_ids": array.tolist()} for array in arrays]
        yield datasets.Dataset.from_dict({"input_ids": arrays}).with_format("numpy")

    return [name, f"{tokens:,}", f"{total / 1e6:.1f}M", *fullness, *(seconds(kind, tokens) for kind in kinds())]


def main() -> None:
    data = common.parser(__doc__).parse_args().data
    torch.set_num_threads(1)
    header = ("Lengths", "batch_tokens", "Tokens", "Full, in order", "Full, best fit", "Tensors", "Lists", "Arrow")
    rows = (row(name, common.lengths(data, name), tokens) for name, tokens in SETTINGS)
    common.table(f"An epoch of {SAMPLES:,} samples, in seconds, on {common.cpu_name()}", header, rows)


if __name__ == "__main__":
    main()
