"""The look of the plots in docs/figures."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from common import ROOT
from matplotlib import pyplot

BLUE, ORANGE, GREY, GREEN, BLACK = "#2563b8", "#e08a1e", "#8a93a0", "#2a9d78", "#1c2430"


@contextmanager
def figure(name: str, title: str, rows: int, columns: int, height: float = 2.5, **options: Any) -> Iterator[Any]:
    """Gives a grid of axes. The legend has each label once."""
    matplotlib.use("agg")
    pyplot.rcParams.update({"font.size": 9, "axes.spines.top": False, "axes.spines.right": False})
    whole, axes = pyplot.subplots(
        rows, columns, figsize=(10, rows * height + 0.8), squeeze=False, layout="constrained", **options
    )
    yield axes
    lines = {label: line for each in axes.flat for line, label in zip(*each.get_legend_handles_labels(), strict=True)}
    whole.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=4, frameon=False)
    whole.suptitle(title)
    whole.savefig(ROOT / "docs/figures" / f"{name}.png", dpi=100)
    pyplot.close(whole)


def doubling(axes: Any, ticks: list[float]) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
