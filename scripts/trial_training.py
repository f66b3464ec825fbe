"""Trains with the stock Trainer in bf16, with and without `parallelize`, on models that are built from a config.

`check` compares the updates of a dense model, a hybrid and a mixture of experts with the stock model's in fp32.
`time` gives DCP's overhead on rows that have no padding and nothing to share. Without a GPU the models are tiny.
It runs alone or under torchrun.
"""

import argparse
import gc
import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import accelerate
import dcp_attn.hf
import torch
import torch.distributed as dist
import transformers
from torch import Tensor

HAS_GPU = torch.cuda.is_available()
SCALE = 8 if HAS_GPU else 1  # of the checked models' widths, and of their rows
SMALL = {"vocab_size": 16384, "hidden_size": 32 * SCALE, "intermediate_size": 48 * SCALE, "num_hidden_layers": 2}
SMALL |= {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8 * SCALE}
DELTA_NET = {"linear_num_key_heads": 2, "linear_num_value_heads": 4}
DELTA_NET |= dict.fromkeys(("linear_key_head_dim", "linear_value_head_dim"), 64 if HAS_GPU else 32)
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "dense": ("llama", SMALL),
    "hybrid": ("qwen3_5_text", SMALL | DELTA_NET | {"layer_types": ["linear_attention", "full_attention"]}),
    "mixture": ("qwen3_moe", SMALL | {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16 * SCALE}),
}
# Four of Llama 3 8B's layers, and its head.
WIDE = {"vocab_size": 128256, "hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 4}
WIDE |= {"num_attention_heads": 32, "num_key_value_heads": 8, "head_dim": 128}
LENGTHS = (190, 9, 30, 14, 5, 22, 61)  # after a prefix that all rows share
# DCP's error may be twice the stock model's, and this much more, since rounding sends some tokens to other experts.
SLACK = 0.03

Row = dict[str, Tensor]


def shard_on_cpus() -> None:
    """Accelerate shards only on GPUs. Told that the ranks use FSDP, it wraps the model as usual."""
    kind = accelerate.state.AcceleratorState
    stock = kind.__init__

    def init(state: Any, *args: Any, fsdp_plugin: Any = None, **kwargs: Any) -> None:
        stock(state, *args, fsdp_plugin=fsdp_plugin, **kwargs)
        if fsdp_plugin is not None:
            state.distributed_type, state.fsdp_plugin = accelerate.DistributedType.FSDP, fsdp_plugin
            if state.mixed_precision != "no":
                fsdp_plugin.set_mixed_precision(state.mixed_precision)

    kind.__init__ = init


def build(kind: str, settings: dict[str, Any]) -> Any:
    transformers.set_seed(0)
    config = transformers.AutoConfig.for_model(kind, **settings, pad_token_id=None, use_cache=False)
    with torch.device("cuda" if HAS_GPU else "cpu"):
        return transformers.AutoModelForCausalLM.from_config(config)


def collate(rows: list[Row]) -> Row:
    ids = [row["input_ids"] for row in rows]
    labels = torch.nn.utils.rnn.pad_sequence(ids, batch_first=True, padding_value=-100)
    mask = {"attention_mask": (labels >= 0).long()} if labels.min() < 0 else {}
    return {"input_ids": labels.clamp(min=0), "labels": labels} | mask


def train(model: Any, rows: list[Row], with_dcp: bool, fsdp: bool, *callbacks: Any, **settings: Any) -> None:
    settings |= {"optim": "sgd", "max_grad_norm": 0, "use_cpu": not HAS_GPU, "dataloader_pin_memory": HAS_GPU}
    settings |= {"report_to": [], "save_strategy": "no", "logging_strategy": "no", "disable_tqdm": True}
    settings |= {"fsdp": True, "fsdp_config": {"version": 2}} if fsdp else {"ddp_find_unused_parameters": False}
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(folder, **settings)
        trainer = transformers.Trainer(model, arguments, collate, rows, callbacks=list(callbacks))
        trainer.remove_callback(transformers.PrinterCallback)
        if with_dcp:
            dcp_attn.hf.parallelize(model)
        trainer.train()


def weights_of(model: Any) -> list[Tensor]:
    return [(x.full_tensor() if hasattr(x, "full_tensor") else x).detach().clone() for x in model.parameters()]


def update_of(name: str, rows: list[Row], fsdp: bool, bf16: bool, with_dcp: bool) -> tuple[list[Tensor], Any]:
    kind, settings = MODELS[name]
    model = build(kind, settings | {"initializer_range": settings["hidden_size"] ** -0.5})  # so that attention matters
    for rates in (x for key, x in model.named_parameters() if key.endswith("A_log")):
        rates.data.fill_(-4)  # a state decays slowly, so that one lost between ranks shows
    before = weights_of(model)
    sizes = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2, "max_steps": 2}
    train(model, rows, with_dcp, fsdp, bf16=bf16, learning_rate=0.01, **sizes)
    return [x - old for x, old in zip(weights_of(model), before, strict=True)], model


def error_of(update: list[Tensor], wanted: list[Tensor]) -> float:
    """Of the median weight: the head would hide the layers, and a few weights' updates are mostly rounding."""
    return statistics.median(float((x - y).norm() / y.norm()) for x, y in zip(update, wanted, strict=True))


def check(ranks: int, fsdp: bool) -> Iterator[str]:
    torch.manual_seed(0)
    prefix, *rests = (torch.randint(SMALL["vocab_size"], (SCALE * n,)) for n in (12, *LENGTHS * 2 * ranks))
    rows, wrong = [{"input_ids": torch.cat([prefix, rest])} for rest in rests], []
    yield "Errors of the update against the stock model's in fp32, and tokens in DCP's last call:"
    for name in MODELS:
        update = partial(update_of, name, rows, fsdp)
        (wanted, _), (stock, _), (ours, model) = update(False, False), update(True, False), update(True, True)
        stock_error, error, stats = error_of(stock, wanted), error_of(ours, wanted), dcp_attn.hf.stats(model)
        is_right = error < 2 * stock_error + SLACK < 0.25 and stats["tokens_computed"] < stats["tokens_real"]
        wrong += [name] * (not is_right)
        tokens = f"{stats['tokens_computed']} computed of {stats['tokens_real']}"
        yield f"{name:8} stock {stock_error:.4f}, DCP {error:.4f}; {tokens}: {'ok' if is_right else 'WRONG'}"
    if wrong:
        raise SystemExit(f"wrong: {', '.join(wrong)}")


class Clock(transformers.TrainerCallback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_step_end(self, *_: Any, **__: Any) -> None:
        if HAS_GPU:
            torch.cuda.synchronize()
        self.times.append(time.perf_counter())


def steps_of(rows: list[Row], fsdp: bool, with_dcp: bool) -> tuple[list[float], int]:
    """The seconds of each step but the first two, and the GPU's peak bytes."""
    gc.collect()
    model, clock = build("llama", WIDE if HAS_GPU else SMALL), Clock()
    if HAS_GPU:
        torch.cuda.reset_peak_memory_stats()
    sizes = {"per_device_train_batch_size": 4, "max_steps": 7 if HAS_GPU else 3}
    train(model, rows, with_dcp, fsdp, clock, bf16=True, learning_rate=1e-5, **sizes)
    seconds = [end - start for start, end in zip(clock.times[1:], clock.times[2:], strict=False)]
    return seconds, torch.cuda.max_memory_allocated() if HAS_GPU else 0


def timed(ranks: int, fsdp: bool) -> Iterator[str]:
    torch.manual_seed(0)
    rows = [{"input_ids": x} for x in torch.randint(SMALL["vocab_size"], (28 * ranks, 4096 if HAS_GPU else 96))]
    seconds: dict[bool, list[float]] = {False: [], True: []}
    yield f"Steps of 4 rows of {len(rows[0]['input_ids'])} tokens on each rank, in turns:"
    for with_dcp in (False, True, True, False) if HAS_GPU else (False, True):
        steps, peak_bytes = steps_of(rows, fsdp, with_dcp)
        seconds[with_dcp] += steps
        times = " ".join(f"{1e3 * each:.1f}" for each in steps)
        yield f"{'DCP' if with_dcp else 'stock':5} {times} ms" + f"; at most {peak_bytes / 1e9:.1f} GB" * HAS_GPU
    stock, ours = map(statistics.median, seconds.values())
    yield f"DCP adds {1e3 * (ours - stock):.1f} ms to the median step, or {ours / stock - 1:.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=("check", "time"))
    parser.add_argument("--fsdp", action="store_true", help="FSDP2, and not DDP")
    parser.add_argument("--gloo", action="store_true", help="even on GPUs, so that ranks can share one")
    given, ranks = parser.parse_args(), int(os.environ.get("WORLD_SIZE", 1))
    if given.fsdp and "RANK" not in os.environ:
        parser.error("--fsdp needs torchrun")
    if HAS_GPU:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    else:
        os.environ["ACCELERATE_USE_CPU"] = "true"
        shard_on_cpus()
    if "RANK" in os.environ:
        dist.init_process_group("nccl" if HAS_GPU and not given.gloo else "gloo")
    for part in given.parts:
        for line in (check if part == "check" else timed)(ranks, given.fsdp):
            if os.environ.get("RANK", "0") == "0":
                print(line, flush=True)
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
