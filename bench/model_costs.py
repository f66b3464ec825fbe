"""What `parallelize` costs once, and the memory of its loss. All is measured, on one CPU core."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dcp_attn
import torch
import transformers
from common import cpu_name, parser, table
from harness import race, timing

MODEL, TOKENS, VOCABULARY, WIDTH = "HuggingFaceTB/SmolLM2-135M-Instruct", 16384, 131072, 256
DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16}


def resident_bytes(name: str) -> int:
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(name))
    return 1024 * int(line.split()[1])


def peak_bytes(action: Callable[[], object]) -> int:
    """Above what the process held before."""
    Path("/proc/self/clear_refs").write_text("5")
    before = resident_bytes("VmRSS")
    action()
    return resident_bytes("VmHWM") - before


def loss_memory(dtype: torch.dtype) -> list[object]:
    """The whole step of a model with one narrow layer, less the same step without its head."""
    config = transformers.LlamaConfig(
        vocab_size=VOCABULARY, hidden_size=WIDTH, intermediate_size=WIDTH, num_hidden_layers=1, num_attention_heads=4
    )
    model: Any = transformers.AutoModelForCausalLM.from_config(config, dtype=dtype)
    tokens = torch.randint(VOCABULARY, (TOKENS // 128, 128))
    dcp_attn.hf.parallelize(model)(tokens[:1], labels=tokens[:1]).loss.backward()
    backbone = peak_bytes(lambda: model.model(tokens).last_hidden_state.sum().backward())
    whole = peak_bytes(lambda: model(tokens, labels=tokens).loss.backward())
    full = TOKENS * VOCABULARY * 4
    return [dtype, *(f"{each / 1e9:.2f} GB" for each in (full, whole, backbone)), f"{whole / full:.3f}"]


def probe(model: Any) -> None:
    """With the first call, which examines the head."""
    with torch.no_grad():
        dcp_attn.hf.parallelize(model)(torch.arange(8)[None])
    dcp_attn.hf.disable(model)


def main() -> None:
    parser(__doc__).parse_args()
    if "MALLOC_MMAP_THRESHOLD_" not in os.environ:  # so that a tensor's memory goes back when it is freed
        sys.exit(subprocess.call([sys.executable, *sys.argv], env=os.environ | {"MALLOC_MMAP_THRESHOLD_": "1000000"}))
    torch.set_num_threads(1)
    print(f"PyTorch {torch.__version__} on one core of {cpu_name()}")
    load = transformers.AutoModelForCausalLM.from_pretrained
    probes = {name: timing(partial(probe, load(MODEL, dtype=dtype))) for name, dtype in DTYPES.items()}
    table("The probe on SmolLM2-135M:", ["Type", "Seconds"], race(probes, warm_up=0).items())
    header = ["Type", "Full logits in fp32", "Whole step", "Without the head", "Whole step over full logits"]
    table("Peak memory:", header, map(loss_memory, DTYPES.values()))


if __name__ == "__main__":
    main()
