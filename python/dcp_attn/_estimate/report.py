"""The answer: as JSON, as text, and as a page of HTML that needs no script and no other file."""

import html
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from .setups import Setup

WORTHWHILE = 1.05  # a smaller gain is within the error of the model
_PARTS = {  # as in Cost
    "matrix products": "#2563b8",
    "attention": "#2a9d78",
    "waiting for other GPUs or for keys, and padding": "#d1495b",
    "messages of weights, and the optimizer": "#9aa3af",
    "DCP's work on the host": "#e0a030",
    "generation": "#8a6fc0",
}
_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:980px;margin:0 auto;padding:24px 20px}
h1{font-size:26px;line-height:1.2}h2{font-size:20px;margin:30px 0 8px}p,li{margin:5px 0;color:#4a5565}
table{border-collapse:collapse;width:100%}th,td{padding:6px 8px;text-align:left;border-bottom:1px solid #e8ebef}
i{display:inline-block;height:14px;vertical-align:middle}.key{margin-right:16px;white-space:nowrap}
.key i{width:14px;margin-right:5px}.warning{color:#b3202c}pre{background:#f3f5f8;padding:12px;overflow-x:auto}
"""


class Answer(NamedTuple):
    setups: Sequence[Setup]  # DCP, plain, static
    plain: str  # what the setup without context parallelism is called
    step_tokens: float
    memory_bytes: float
    obstacle: str | None  # why DCP cannot run this at all
    facts: Sequence[str]
    assumptions: Sequence[str]
    advice: Sequence[str]  # lines of Python
    common: dict[str, Any]  # for each object of JSON

    @property
    def _rival(self) -> Setup:
        """What one would use without DCP."""
        return min(self.setups[1:], key=lambda setup: setup.rank)

    @property
    def helps(self) -> bool:
        dcp, rival = self.setups[0], self._rival
        return dcp.fits and not self.obstacle and (rival.seconds >= WORTHWHILE * dcp.seconds or not rival.fits)

    def verdict(self) -> str:
        dcp, plain, static = self.setups
        over_plain = f"{plain.seconds / dcp.seconds:.2f} times as fast as {self.plain}"
        over_static = f"{static.seconds / dcp.seconds:.2f} times as fast as"
        both = f"{over_plain}, and {over_static} the best static scheme"
        if self.obstacle:
            return f"DCP cannot train this on GPUs: {self.obstacle}. If it could, it would be {both}."
        if not dcp.fits:
            return (
                f"DCP would not help as it is: a pass needs {dcp.memory / 1e9:.0f} GB on a GPU that has "
                f"{self.memory_bytes / 1e9:g}. Use more GPUs or shorter rows. If it did fit, it would be {both}."
            )
        if not self._rival.fits:
            return f"Only DCP fits in memory. Memory aside, it would be {both}."
        if self.helps:
            return f"DCP would be {both}."
        if plain.fits and plain.seconds < WORTHWHILE * dcp.seconds:
            return f"DCP would not help here: it would be {both}."
        return (
            f"DCP would be {over_plain}{'' if plain.fits else ', which would run out of memory'}. It would not help if "
            f"you already use the best static scheme ({static.scheme}): it would be {over_static} that."
        )

    def as_json(self, setup: Setup) -> dict[str, Any]:
        found = {
            "setup": setup.name,
            "scheme": setup.scheme,
            "tokens_per_second": self.step_tokens / setup.seconds,
            "memory_bytes": round(setup.memory),
            "fits": bool(setup.fits),
            "kernel_tflops": setup.kernel_tflops,
            "step_seconds": setup.seconds,
            "step_tokens": self.step_tokens,
            "shared_tokens": round(max(self.step_tokens - setup.tokens_computed, 0), 3),
            "tokens_computed": round(setup.tokens_computed, 3),
            "passes": round(setup.passes, 3),
        }
        own = {"gain": self._rival.seconds / setup.seconds, "helps": bool(self.helps), "verdict": self.verdict()}
        return found | self.common | (own | {"advice": "\n".join(self.advice)} if setup.name == "dcp" else {})

    def _table(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [("setup", "tokens/s", "step", "memory per GPU", "scheme")]
        for each in self.setups:
            memory = f"{each.memory / 1e9:.1f} GB" + ("" if each.fits else " (too much)")
            rows.append(
                (each.name, f"{self.step_tokens / each.seconds:,.0f}", f"{each.seconds:.3g} s", memory, each.scheme)
            )
        return rows

    def as_text(self) -> str:
        def wrapped(sentences: Iterable[str]) -> list[str]:
            return [textwrap.fill(each, 100, subsequent_indent="  ", break_on_hyphens=False) for each in sentences]

        table = ["{:<7}{:>12}{:>10}{:>21}   {}".format(*row) for row in self._table()]
        parts = wrapped([self.verdict()]), table, wrapped(self.facts), wrapped(self.assumptions), self.advice
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    def as_html(self, warnings: Iterable[str]) -> str:
        def tagged(tag: str, texts: Iterable[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag.split()[0]}>" for text in texts)

        header, *rows = self._table()
        slowest, table = max(setup.seconds for setup in self.setups), ""
        for setup, row in zip(self.setups, rows, strict=True):
            parts = zip(setup.cost, _PARTS.values(), strict=True)
            bars = "".join(f'<i style="width:{99 * x / slowest:.2f}%;background:{colour}"></i>' for x, colour in parts)
            table += f"<tr>{tagged('td', row)}<td>{bars}</td></tr>"
        keys = " ".join(f'<span class="key"><i style="background:{x}"></i>{name}</span>' for name, x in _PARTS.items())
        return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>DCP estimate</title><style>{_STYLE}</style></head><body>
<p>Whole training steps: predicted, not measured</p>{tagged("h1", [self.verdict()])}
<table><tr>{tagged("th", header)}<th style="width:40%">where the time goes</th></tr>{table}</table><p>{keys}</p>
{tagged('p class="warning"', (f"Warning: {each}" for each in warnings))}
<h2>What was estimated</h2><ul>{tagged("li", self.facts)}</ul>
<h2>What this assumes</h2><ul>{tagged("li", self.assumptions)}</ul>
{tagged("pre", [chr(10).join(self.advice)] if self.advice else [])}
</body></html>
"""
