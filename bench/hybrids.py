"""One long document through small hybrid models with random weights: a rank's memory and time against one device's."""

import copy
from collections.abc import Callable
from typing import Any

import common
import dcp_attn
import harness
import numpy as np
import torch
import torch.distributed as dist
import transformers
from forked import on_ranks

TOKENS = 4096
SIZES = {"vocab_size": 512, "hidden_size": 128, "intermediate_size": 384, "num_hidden_layers": 4}
SIZES |= {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 32}
DELTA = {"linear_num_key_heads": 2, "linear_num_value_heads": 4, "linear_key_head_dim": 32, "linear_value_head_dim": 32}
MAMBA = {"mamba_n_heads": 8, "mamba_d_head": 32, "mamba_d_state": 32, "mamba_chunk_size": 64}
MAMBA |= {"num_local_experts": 0, "shared_intermediate_size": 384}
MODELS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "Qwen3.5 (gated delta-net)": ("qwen3_5_text", "linear_attention", DELTA),
    "Granite 4 (Mamba-2)": ("granitemoehybrid", "linear_attention", MAMBA),
    "LFM2 (convolution)": ("lfm2", "conv", {"block_auto_adjust_ff_dim": False}),
}


def steps(name: str) -> tuple[Callable[[], None], Callable[[], None]]:
    """With DCP, and on rank 0 alone. Both losses are checked first."""
    kind, mixer, settings = MODELS[name]
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **SIZES, **settings, layer_types=[mixer] * 3 + ["full_attention"])
    stock = transformers.AutoModelForCausalLM.from_config(config, attn_implementation="sdpa")
    model, is_first = dcp_attn.hf.parallelize(copy.deepcopy(stock)), dist.get_rank() == 0
    tokens = torch.randint(SIZES["vocab_size"], (1, TOKENS))[: int(is_first)]

    def loss(of: Any) -> Any:
        return of(tokens, labels=tokens, use_cache=False).loss

    with torch.no_grad():
        ours = loss(model)
        assert not is_first or torch.isclose(ours, loss(stock), rtol=1e-4)
    return lambda: loss(model).backward(), lambda: loss(stock).backward() if is_first else None


def peak_bytes(run: Callable[[], None]) -> int:
    """Of the tensors that are made during it, by PyTorch's profiler."""
    with torch.profiler.profile(profile_memory=True) as profile:
        run()
    found: Any = profile.profiler
    events = sorted(found.kineto_results.events(), key=lambda event: event.start_ns())
    return int(np.cumsum([0, *(event.nbytes() for event in events if event.name() == "[memory]")]).max())


def memory() -> None:
    rows = []
    for name in MODELS:
        ours, alone = map(peak_bytes, steps(name))
        largest = torch.tensor(ours)
        dist.all_reduce(largest, dist.ReduceOp.MAX)
        rows.append([name, f"{alone / 1e6:.0f} MB", f"{largest / 1e6:.0f} MB", float(largest / max(alone, 1))])
    if dist.get_rank() == 0:
        common.table("Peak memory of a step", ("Model", "One device", "Largest of 4 ranks", "Share"), rows)


def speed() -> None:
    def together(step: Callable[[], None]) -> harness.Contender:
        def run() -> None:
            step()
            dist.barrier()

        return harness.timing(run)

    rows = []
    for name in MODELS:
        times = harness.race(dict(zip(("ours", "alone"), map(together, steps(name)), strict=True)), rounds=3)
        rows.append([name, times["alone"].median, times["ours"].median, times["alone"] / times["ours"]])
    if dist.get_rank() == 0:
        common.table(f"Seconds of a step on {common.cpu_name()}", ("Model", "One device", "2 ranks", "Speed-up"), rows)


if __name__ == "__main__":
    parser = common.parser(__doc__)
    parser.add_argument("--only", choices=("memory", "speed"))
    only = parser.parse_args().only
    for part, ranks in ((memory, 4), (speed, 2)):
        if only in (None, part.__name__):
            on_ranks(ranks, part)
