"""The answer for people: as text, and as a page of HTML that needs no script and no other file."""

import html
import textwrap
from collections.abc import Iterable

from .answer import TITLES, Answer, Setup

_PARTS = (
    ("matmul", "matrix products", "#2563b8"),
    ("attention", "attention", "#2a9d78"),
    ("waiting", "waiting for other GPUs or for keys, and padding", "#d1495b"),
    ("weights", "FSDP's messages and the optimizer", "#9aa3af"),
)
_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:980px;margin:0 auto;padding:24px 20px}
h1{font-size:28px;line-height:1.2;margin:8px 0 16px}p,li{margin:5px 0;color:#4a5565}ul{padding-left:20px}
h2{font-size:20px;margin:30px 0 8px;padding-top:14px;border-top:1px solid #dde1e7}
.kind{padding:1px 10px;border-radius:11px;background:#e3edfb;color:#1c4e94;font-weight:600}
.wide{overflow-x:auto}table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}
th,td{padding:6px 8px;text-align:right;white-space:nowrap}th{font-size:13px;color:#4a5565}
th:first-child,td:first-child,.bar{text-align:left}td{border-top:1px solid #e8ebef}small{display:block;color:#4a5565}
.bar{width:45%}i{display:inline-block;height:14px;vertical-align:middle}.wrong{color:#b3202c;font-weight:600}
.key{margin-right:16px;display:inline-block}.key i{width:11px;height:11px;margin-right:5px}
"""


def _rate(setup: Setup) -> str:
    return f"{setup.tokens_per_second:,.0f}"


def _memory(setup: Setup) -> str:
    return f"{setup.cost.memory / 1e9:.1f} GB" + ("" if setup.fits else " (too much)")


def as_text(answer: Answer) -> str:
    def wrapped(sentences: Iterable[str]) -> list[str]:
        return [textwrap.fill(each, 100, subsequent_indent="  ", break_on_hyphens=False) for each in sentences]

    rows = [("setup", "tokens/s", "step", "memory per GPU", "scheme")]
    rows += [(s.name, _rate(s), f"{s.cost.seconds:.3g} s", _memory(s), s.scheme) for s in answer.setups]
    table = ["{:<7}{:>12}{:>10}{:>21}   {}".format(*row) for row in rows]
    parts = wrapped([answer.verdict()]), table, wrapped(answer.facts()), wrapped(answer.assumptions())
    return "\n\n".join("\n".join(lines) for lines in parts)


def _bar(share: float, colour: str) -> str:
    return f'<i style="width:{100 * share:.2f}%;background:{colour}"></i>'


def _name(setup: Setup) -> str:
    title = TITLES[setup.name].removeprefix("the ")
    return f"<td><b>{title[0].upper()}{title[1:]}</b><small>{html.escape(setup.scheme)}</small></td>"


def _list(sentences: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{html.escape(each)}</li>' for each in sentences)}</ul>"


def as_html(answer: Answer, source: str) -> str:
    fastest = max(setup.tokens_per_second for setup in answer.setups)
    slowest = max(setup.cost.seconds for setup in answer.setups)
    rates, times = "", ""
    for setup in answer.setups:
        bar = _bar(setup.tokens_per_second / fastest, "#2563b8" if setup is answer.dcp else "#9aa3af")
        rates += f'<tr>{_name(setup)}<td class="bar">{bar}</td><td>{_rate(setup)}</td>'
        rates += f'<td class="{"" if setup.fits else "wrong"}">{_memory(setup)}</td>'
        rates += f"<td>{setup.kernel_tflops:.3g} TFLOP/s</td></tr>"
        bars = "".join(_bar(getattr(setup.cost, part) / slowest, colour) for part, _, colour in _PARTS)
        times += f'<tr>{_name(setup)}<td class="bar" style="width:70%">{bars}</td>'
        times += f"<td>{setup.cost.seconds:.3g} s</td></tr>"
    keys = "".join(f'<span class="key"><i style="background:{colour}"></i>{name}</span>' for _, name, colour in _PARTS)
    warnings = "".join(f'<p class="wrong">Warning: {html.escape(each)}</p>' for each in answer.warnings)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>DCP estimate</title><style>{_STYLE}</style></head><body>
<span class="kind">Whole training steps: predicted, not measured</span>
<h1>{html.escape(answer.verdict())}</h1>
<div class="wide"><table><tr><th>Setup</th><th></th><th>Tokens per second</th><th>Memory per GPU</th>
<th>Attention kernel</th></tr>{rates}</table></div>
{warnings}
{_list([source, *answer.facts()])}
<h2>Where a step's time goes</h2><p>{keys}</p><div class="wide"><table>{times}</table></div>
<h2>What this assumes</h2>{_list(answer.assumptions())}
</body></html>
"""
