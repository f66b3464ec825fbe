"""The command line of `dcp estimate`."""

import argparse
import dataclasses
import errno
import json
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from .. import _native
from . import report, steps
from .answer import Answer, estimate
from .cluster import DTYPES, GPUS, cluster_of
from .model import read_model
from .records import files_of
from .samples import DataSet
from .setups import Job, Pricer

MAX_TOKENS, MAX_DEVICES = 1 << 26, 16384
_MIN_DEFAULT_TOKENS = 4096  # of one GPU
_PLANNED_SEQUENCES, _PLAIN_STEPS = 8192, 128  # each takes about a second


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
        description="Predict whole training steps with DCP, with plain FSDP and with the best static scheme.",
        epilog="Example: dcp estimate --model llama/ train.parquet --nodes 4 --devices-per-node 8 --profile h100",
        allow_abbrev=False,
    )
    count, tokens, devices = _number(int, 1, 1e15), _number(int, 1, MAX_TOKENS), _number(int, 1, MAX_DEVICES)
    rate = _number(float, 1e-9, 1e9)
    add = parser.add_argument_group("Model and data").add_argument
    add("--model", type=Path, required=True, metavar="CONFIG", help="a transformers config.json, or its folder")
    add("data", type=Path, metavar="DATA", help="Parquet, JSON Lines, CSV, a saved data set, or a file of lengths")
    add("--column", metavar="NAME", help="the column with the tokens, text or lengths")
    add("--split", default="train", metavar="NAME", help="of a data set that has several (train)")
    add("--tokenizer", metavar="NAME", help="for text: a tokenizer.json, its folder or a model's name (--model's)")
    add("--samples", type=count, metavar="N", help="read only the first N samples")
    add("--max-length", type=tokens, metavar="N", help="cut longer sequences to N (--batch-tokens)")
    add("--length-scale", type=rate, metavar="X", help="multiply lengths by X")
    group = parser.add_argument_group("Steps")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--batch-tokens",
        type=tokens,
        metavar="N",
        help="tokens in a step, over all GPUs (as many as fit, up to the longest sequence on each)",
    )
    add("--samples-per-device", type=tokens, metavar="N", help="give each GPU N samples in a step, as Trainer does")
    add = group.add_argument
    add("--padding-free", action="store_true", help="with --samples-per-device: plain FSDP does not pad")
    add("--batches", type=count, metavar="N", help="take only the first N steps")
    add("--planned-steps", type=_number(int, 2, 1e15), metavar="N", help="how many steps stand for all (3 to 16)")
    add("--dtype", choices=DTYPES, default="bf16", help="of the computation (bf16)")
    add("--no-checkpointing", action="store_true", help="keep all activations for backward")
    add("--no-shared-prefixes", action="store_true", help="as parallelize(model, share_prefixes=False)")
    add = parser.add_argument_group("Cluster").add_argument
    add("--devices", type=devices, metavar="N", help="GPUs in all (8)")
    add("--nodes", type=devices, metavar="N", help="nodes (1)")
    add("--devices-per-node", type=devices, metavar="N", help="GPUs in each node")
    add("--profile", default="p4de", metavar="NAME|FILE", help="p4de (default), h100, b200, or from dcp calibrate")
    add("--device-tflops", type=rate, metavar="X", help="attention rate of one GPU")
    add("--baseline-tflops", type=rate, metavar="X", help="the same without DCP, if that differs")
    add(
        "--matmul-tflops",
        type=rate,
        metavar="X",
        help="rate of the rest of the model (--device-tflops, or the profile's)",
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
    if devices > MAX_DEVICES:
        raise ValueError(f"{devices} devices are past the limit of {MAX_DEVICES}")
    if devices % product or (given.nodes and given.devices_per_node and devices != product):
        raise ValueError(f"--devices ({devices}) must equal --nodes times --devices-per-node")
    return devices, given.devices_per_node or devices // (given.nodes or 1)


def _job(given: argparse.Namespace) -> Job:
    if given.padding_free and not given.samples_per_device:
        raise ValueError("--padding-free needs --samples-per-device; packed steps never have padding")
    cluster = cluster_of(given.profile, *_shape(given))
    cluster.intra_node_gbs = given.intra_node_gbs or cluster.intra_node_gbs
    cluster.inter_node_gbs = given.inter_node_gbs or cluster.inter_node_gbs
    if given.device_tflops:
        cluster.forward_tflops = cluster.backward_tflops = given.device_tflops
    baseline = _native.Cluster.from_buffer_copy(cluster)
    if given.baseline_tflops:
        baseline.forward_tflops = baseline.backward_tflops = given.baseline_tflops
    memory_gb, matmul_tflops = GPUS.get(given.profile, (80.0, cluster.forward_tflops))
    return Job(
        read_model(given.model),
        cluster,
        baseline,
        matmul_tflops=given.matmul_tflops or given.device_tflops or matmul_tflops,
        memory_bytes=1e9 * (given.device_memory_gb or memory_gb),
        dtype=given.dtype,
        checkpointing=not given.no_checkpointing,
        samples_per_device=given.samples_per_device,
        padded=not given.padding_free,
    )


def _default_batch_tokens(job: Job, longest: int) -> int:
    """Room on each GPU for the longest sequence, as plain FSDP would be set up, but no more than fits."""
    tokens = max(longest, _MIN_DEFAULT_TOKENS)
    while tokens > _MIN_DEFAULT_TOKENS and job.memory(tokens) > 0.9 * job.memory_bytes:
        tokens = max(tokens // 2, _MIN_DEFAULT_TOKENS)
    return min(max(tokens * int(job.cluster.devices), longest), MAX_TOKENS)


def _answer(given: argparse.Namespace) -> Answer:
    job = _job(given)
    try:
        pricer = Pricer(job)
    except ValueError as error:
        raise ValueError(f"{given.model} with --profile {given.profile}: {error}") from None
    beside_config = (given.model if given.model.is_dir() else given.model.parent) / "tokenizer.json"
    data = DataSet(files_of(given.data, given.split), given.column, given.tokenizer or str(beside_config))
    found = steps.read_lengths(data, given.samples)
    lengths = found.sequences
    if not lengths.any():
        raise ValueError(f"{given.data}: expected samples with tokens, but there are none")
    if given.length_scale:
        lengths = np.maximum(np.minimum(lengths * given.length_scale + 1e-6, 1e18).astype(np.int64), lengths > 0)
    cap = min(given.max_length or MAX_TOKENS, given.batch_tokens or MAX_TOKENS)
    if cut := int((lengths > cap).sum()):
        warning = f"cut {cut} of {len(lengths)} lengths to {cap} tokens; --max-length and --batch-tokens set the cap"
        print(f"dcp: warning: {warning}", file=sys.stderr)
    lengths = np.minimum(lengths, cap)
    if given.samples_per_device:
        edges = steps.by_samples(found.firsts, given.samples_per_device * job.cluster.devices)
    else:
        edges = steps.by_tokens(lengths, given.batch_tokens or _default_batch_tokens(job, int(lengths.max())))
    edges = edges[: (given.batches or len(edges)) + 1]
    if not lengths[: edges[-1]].any():
        raise ValueError(f"{given.data}: expected samples with tokens, but the first steps have none")
    found = dataclasses.replace(found, sequences=lengths)
    shares = found.has_tokens and not given.no_shared_prefixes and not given.length_scale
    # Large steps take longer to plan, and differ less from one another.
    size = edges[-1] // (len(edges) - 1) + 8 * job.cluster.devices
    count = given.planned_steps or int(np.clip(_PLANNED_SEQUENCES // size, 3, 16))
    chosen = steps.choose(lengths, edges, count)
    loaded = steps.load(data, found, chosen, shares)
    planned = list(tqdm(loaded, "finding shared prefixes", len(chosen), leave=False, delay=1, disable=None))
    # Plain FSDP's time varies far more from step to step, and is quick to find.
    plain = steps.load(data, found, steps.choose(lengths, edges, max(count, _PLAIN_STEPS)), False)
    return estimate(pricer, lengths, planned, list(plain), shares)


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


def main(arguments: Sequence[str]) -> int:
    """Returns the exit status: 0, 1 for a failure, or 2 for bad input."""
    given = _parser().parse_args(arguments)
    try:
        answer = _answer(given)
        if given.report:
            _write(given.report, report.as_html(answer, f"From {given.data} and {given.model}, for {given.profile}."))
        lines = [json.dumps(answer.as_json(each)) for each in answer.setups] if given.json else [report.as_text(answer)]
        print(*lines, sep="\n", flush=True)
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
