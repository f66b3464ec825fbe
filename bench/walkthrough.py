"""Draws the plan that docs/planner.md walks through."""

import json
import tempfile
from pathlib import Path

import numpy as np
from common import DCP, output_of, parser
from figures import BLUE, ORANGE, figure
from matplotlib.colors import ListedColormap

LENGTHS = [24576, 6144, 2048]
COLOURS = [BLUE, "#8fb8ec", ORANGE, "#f5cf94"]  # by device: blue for node 0, and orange for node 1
PIXEL = 32  # tokens


def placement(strategy: str) -> dict[str, list[list[int]]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "placement.jsonl")
        flags = ["--nodes", 2, "--devices-per-node", 2, "--strategy", strategy, "--placement", path]
        output_of(DCP, "plan", "--lengths", ",".join(map(str, LENGTHS)), *flags)
        return dict(json.loads(path.read_text()))


def main() -> None:
    parser(__doc__).parse_args()
    starts, side = np.cumsum([0, *LENGTHS]), sum(LENGTHS) // PIXEL
    sequence_of = np.repeat(range(len(LENGTHS)), np.array(LENGTHS) // PIXEL)
    seen = np.tril(sequence_of[:, None] == sequence_of)
    title = "Three causal sequences on 2 nodes of 2 devices: each pair in the colour of the device that computes it"
    with figure("walkthrough", title, 1, 3, 3.3, sharey=True) as axes:
        for each, strategy in zip(axes.flat, ("document", "zigzag", "auto"), strict=True):
            plan, devices = placement(strategy), np.zeros((side, side))
            for sequence, _, _, *bounds, device in plan["tiles"]:
                q0, q1, k0, k1 = (starts[sequence] + np.array(bounds)) // PIXEL
                devices[q0:q1, k0:k1] = device
            picture, extent = np.ma.array(devices, mask=~seen), (0, starts[-1], starts[-1], 0)
            each.imshow(picture, ListedColormap(COLOURS), vmin=0, vmax=3, extent=extent, interpolation="nearest")
            each.set_aspect("auto")
            for sequence, start, end, device in plan["tokens"]:
                place, name = starts[sequence] + start, f"device {device}, on node {device // 2}"
                each.barh(1.04 * starts[-1], end - start, 1200, place, color=COLOURS[device], label=name)
            each.set(title=strategy, xlabel="keys, and who holds each token", ylim=(1.07 * starts[-1], 0))
        axes[0, 0].set(ylabel="queries")


if __name__ == "__main__":
    main()
