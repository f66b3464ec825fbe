"""The manual's table of families: those that the tests on ranks compare, each with what the probe finds in it.

To write the table anew, run `python -m hf.test_families` in tests/python.
"""

import re
import warnings

import dcp_attn
import models
import transformers
import vision_models
from conftest import ROOT
from dcp_attn.hf._families import patches_in, recurrent, whole_documents
from dcp_attn.hf._model.state import state_of
from dcp_attn.masks.forest import FAR

from hf import hybrids, support

PAGE = ROOT / "docs/models.md"
TABLE = re.compile(r"^\| `model_type` \|.*?\n\n", re.MULTILINE | re.DOTALL)
KERNELS = {"delta": "Gated delta-net", "mamba2": "Mamba-2", "conv1d": "Convolution"}
REFUSED = (("t5", {"d_model": 8, "num_layers": 1, "vocab_size": 64}, transformers.AutoModelForSeq2SeqLM),)


def each_model():
    text = (*models.FAMILIES.values(), *support.TEXT_FAMILIES.values(), *hybrids.FAMILIES.values())
    yield from (support.build(*family)[0] for family in (*text, *REFUSED))
    yield from (vision_models.make(family)[0] for family in vision_models.CONFIGS)


def attention_of(description):
    if description.whole_documents:
        return {"Its own, on whole documents"}
    masks = [layer.mask for layer in description.layers if layer.cut_bytes is None]
    reaches = ("chunks" if mask.chunk < FAR else "window" if mask.back < FAR else "full" for mask in masks)
    return {"two-way " * bool(mask.ahead) + reach for mask, reach in zip(masks, reaches, strict=True)}


def mixing_of(module):
    if whole_documents.patch_for(module):
        return "On whole documents"
    return next(name for part, name in KERNELS.items() if any(part in each for each in recurrent.names_in(module)[1]))


def table():
    rows = {}
    for model in each_model():
        heads, attention, others = rows.setdefault(model.config.model_type, (set(), set(), set()))
        heads.add(re.search(r"For(\w+)|$", type(model).__name__)[1] or "CausalLM")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                dcp_attn.hf.enable(model)
        except ValueError as error:
            attention.add("Refused: " + str(error).split(": ", 1)[1])
            continue
        state = state_of(model)
        attention |= attention_of(state.description)
        others |= {mixing_of(each) for each, patch in patches_in(state.backbone).items() if patch.mixes_tokens}
    lines = ["| `model_type` | Heads tested | Attention | Other layers that mix tokens |", "|---|---|---|---|"]
    for name, cells in sorted(rows.items()):
        texts = (", ".join(sorted(cell)) for cell in cells)
        lines.append(f"| `{name}` | " + " | ".join(text[:1].upper() + text[1:] for text in texts) + " |")
    return "\n".join(lines) + "\n\n"


def test_the_manuals_table_of_families_is_current():
    assert TABLE.search(PAGE.read_text())[0] == table(), "in tests/python, run python -m hf.test_families"


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(lambda _: table(), PAGE.read_text()))
