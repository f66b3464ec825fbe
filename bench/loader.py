"""The loader by itself, on one rank: the time of a whole epoch, and how full its batches are."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import common
import datasets
import dcp_attn
import harness
import numpy as np
import torch

SAMPLES = 8000
SETTINGS = (("flexsp_wikipedia", 16384), ("ldc_pretrain", 131072))


def epoch(dataset: Any, tokens: int, **options: Any) -> list[int]:
    """The tokens of each batch."""
    loader = dcp_attn.DCPDataloader(dataset, batch_tokens=tokens, shuffle=True, too_long="truncate", **options)
    return [sum(plan.lengths) for _, plan in loader]


def rows(name: str, lengths: list[int], tokens: int) -> Iterator[list[object]]:
    draw = np.random.default_rng(0)
    arrays = [draw.integers(50000, size=min(length, tokens)) for length in lengths[:SAMPLES]]
    kinds = {"tensors": [{"input_ids": torch.from_numpy(array)} for array in arrays]}
    total, fullness = sum(map(len, arrays)), []
    for packing in ("in_order", "best_fit"):
        batches = epoch(kinds["tensors"], tokens, packing=packing)
        assert sum(batches) == total
        fullness.append(f"{total / (tokens * len(batches)):.1%}")
    if (name, tokens) == SETTINGS[0]:  # the other would take gigabytes as lists
        kinds["lists"] = [{"input_ids": array.tolist()} for array in arrays]
        kinds["Arrow"] = datasets.Dataset.from_dict({"input_ids": arrays}).with_format("numpy")
    times = harness.race({kind: harness.timing(partial(epoch, data, tokens)) for kind, data in kinds.items()})
    for kind, seconds in times.items():
        yield [name, f"{tokens:,}", f"{total / 1e6:.1f}M", kind, *fullness, seconds]


def main() -> None:
    data = common.parser(__doc__).parse_args().data
    torch.set_num_threads(1)
    header = ("Lengths", "batch_tokens", "Tokens", "Samples as", "Full, in order", "Full, best fit", "Seconds")
    found = (row for name, tokens in SETTINGS for row in rows(name, common.lengths(data, name), tokens))
    common.table(f"An epoch of {SAMPLES:,} samples on {common.cpu_name()}", header, found)


if __name__ == "__main__":
    main()
