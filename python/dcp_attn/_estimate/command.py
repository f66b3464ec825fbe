"""The command line of `dcp estimate`."""

import argparse
import errno
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

_MAX_TOKENS, _MAX_DEVICES = 1 << 26, 16384


def _number(kind: type, low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if low <= (value := float(text)) <= high and kind(value) == value:
                return kind(value)  # type: ignore[no-any-return]
        except ValueError:
            pass
        whole = "whole " if kind is int else ""
        raise argparse.ArgumentTypeError(f"expected a {whole}number from {low:.10g} to {high:.10g}, not {text!r}")

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "dcp estimate",
        usage="dcp estimate --model CONFIG DATA [FLAGS]",
        description="Predict the speed and memory of training with DCP, with plain FSDP, and with the best static "
        "scheme (such as ring attention or Ulysses). Defaults are in parentheses.",
        epilog="Example: dcp estimate --model llama/ train.parquet --samples-per-device 2 --accumulation-steps 8",
        allow_abbrev=False,
    )
    count, tokens, devices = _number(int, 1, 1e15), _number(int, 1, _MAX_TOKENS), _number(int, 1, _MAX_DEVICES)
    rate = _number(float, 1e-9, 1e9)
    add = parser.add_argument_group("Model and data").add_argument
    add("--model", required=True, metavar="CONFIG", help="a transformers config.json, its folder, or a Hub name")
    add("data", type=Path, metavar="DATA", help="Parquet, JSON, CSV, a folder, a saved data set, or a file of lengths")
    add("--column", metavar="NAME,...", help="the column with the tokens, text or lengths; or a row's texts, in order")
    add("--split", metavar="NAME", help="the split to read, if the data set has several (train)")
    add("--tokenizer", metavar="NAME", help="a tokenizer.json, its folder or a Hub name (the model's)")
    add("--samples", type=count, metavar="N", help="read only the first N records")
    add("--max-length", type=tokens, metavar="N", help="cut longer rows to N (--batch-tokens)")
    add("--length-scale", type=rate, metavar="X", help="multiply lengths by X")
    add("--row-per-turn", action="store_true", help="each assistant turn is a row, with all that came before it")
    add(
        "--group-size", type=devices, metavar="N", help="GRPO: completions for each prompt; N rows in a row are a group"
    )
    add(
        "--completion-tokens",
        type=tokens,
        metavar="N",
        help="GRPO: the data has prompts, and completions have N tokens",
    )
    group, switch = parser.add_argument_group("Training"), argparse.BooleanOptionalAction
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--samples-per-device", type=tokens, metavar="N", help="per_device_train_batch_size: rows, pairs or completions"
    )
    add(
        "--batch-tokens", type=tokens, metavar="N", help="or pack micro-batches of N tokens over all GPUs (the default)"
    )
    add = group.add_argument
    add("--accumulation-steps", type=tokens, default=1, metavar="N", help="gradient_accumulation_steps (1)")
    add("--max-tokens", type=tokens, metavar="N", help="as for parallelize: the most that a GPU computes in a pass")
    add("--shuffle", action=switch, help="(text with --samples-per-device is shuffled; other data is taken in order)")
    add("--padding-free", action="store_true", help="with --samples-per-device: the trainer does not pad")
    add("--lora-rank", type=tokens, metavar="N", help="train only LoRA of this rank, on all linear layers")
    add("--reference", action=switch, help="a reference model sees each row too (for pairs)")
    add("--generation-share", type=_number(float, 0, 0.999), default=0, metavar="X", help="of a step without DCP (0)")
    add("--ddp", action="store_true", help="each GPU holds all weights; by default FSDP shards them")
    add("--dtype", choices=("fp32", "bf16", "fp16"), default="bf16", help="the type to compute in (bf16)")
    add("--no-checkpointing", action="store_true", help="keep all activations for backward")
    add("--no-shared-prefixes", action="store_true", help="as parallelize(trainer, share_prefixes=False)")
    add("--batches", type=count, metavar="N", help="take only the first N steps")
    add("--planned-steps", type=_number(int, 2, 1e15), metavar="N", help="simulate a sample of N steps (3 to 128)")
    add = parser.add_argument_group("Cluster").add_argument
    add("--devices", type=devices, metavar="N", help="GPUs in all (8)")
    add("--nodes", type=devices, metavar="N", help="nodes (1)")
    add("--devices-per-node", type=devices, metavar="N", help="GPUs in each node (--devices over --nodes)")
    add("--profile", default="p4de", metavar="NAME|FILE", help="p4de (default), h100, b200, or from dcp calibrate")
    add("--device-tflops", type=rate, metavar="X", help="TFLOP/s of the attention kernel on one GPU (the profile's)")
    add("--baseline-tflops", type=rate, metavar="X", help="the same for the setups without DCP (--device-tflops)")
    add(
        "--matmul-tflops",
        type=rate,
        metavar="X",
        help="the same for the rest of the model (--device-tflops, or a guess)",
    )
    add("--intra-node-gbs", type=rate, metavar="X", help="GB/s of a GPU inside its node, each way")
    add("--inter-node-gbs", type=rate, metavar="X", help="GB/s of a node to the others, each way")
    add("--device-memory-gb", type=rate, metavar="X", help="memory of one GPU (80; b200: 180)")
    add = parser.add_argument_group("Output").add_argument
    add("--json", action="store_true", help="one JSON object for each setup, in place of the text")
    add("--report", type=Path, metavar="FILE.html", help="write the answer as a page")
    return parser


def _shape(given: argparse.Namespace) -> tuple[int, int]:
    """Devices in all, and in a node."""
    product = (given.nodes or 1) * (given.devices_per_node or 1)
    devices = given.devices or (product if given.nodes or given.devices_per_node else 8)
    if devices > _MAX_DEVICES:
        raise ValueError(f"{devices} devices are past the limit of {_MAX_DEVICES}")
    if devices % product or (given.nodes and given.devices_per_node and devices != product):
        raise ValueError(f"--devices ({devices}) must equal --nodes times --devices-per-node")
    return devices, given.devices_per_node or devices // (given.nodes or 1)


def _write(path: Path, text: str) -> None:
    """The file appears whole or not at all."""
    path = path.resolve()
    draft = path if path.exists() and not path.is_file() else path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        draft.write_text(text, "utf-8", "replace")
        if draft != path:
            draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if draft != path and draft.exists():
            draft.unlink()


def _run(given: argparse.Namespace) -> None:
    warnings: list[str] = []

    def warn(text: str) -> None:
        warnings.append(text)
        print(f"dcp: warning: {text}", file=sys.stderr)

    if given.nodes and not (given.devices or given.devices_per_node):
        warn("--nodes alone means one GPU in each node; add --devices-per-node")
    given.devices, given.devices_per_node = _shape(given)
    if given.padding_free and not given.samples_per_device:
        raise ValueError("--padding-free needs --samples-per-device; packed steps never have padding")
    inputs = Path(given.model), Path(given.model, "config.json"), Path(given.profile), given.data
    if given.report and given.report.resolve() in [each.resolve() for each in inputs]:
        raise ValueError(f"--report {given.report} would overwrite an input; give another name")
    from .answer import answer  # with transformers and datasets, which take seconds that --help should not

    found = answer(given, warn)
    if given.report:
        _write(given.report, found.as_html(warnings))
    lines = [json.dumps(found.as_json(each)) for each in found.setups] if given.json else [found.as_text()]
    print(*lines, sep="\n", flush=True)


def main(arguments: Sequence[str]) -> int:
    """Returns the exit status: 0, 1 for a failure, or 2 for bad input."""
    try:
        _run(_parser().parse_args(arguments))
    except ValueError as error:
        print(f"dcp: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would complain as it exits
        return 1
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = f"the disk is full ({error.strerror})" if full else error.strerror
        print(f"dcp: {error.filename or 'standard output'}: {cause}", file=sys.stderr)
        return 1 if full or not error.filename else 2
    except KeyboardInterrupt:
        return 130
    return 0
