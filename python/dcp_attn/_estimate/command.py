"""The command line of `dcp estimate`."""

import argparse
import dataclasses
import errno
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from .. import _native
from ..masks.forest import Ints
from . import report, steps
from .answer import Answer, estimate
from .cluster import DTYPES, GPUS, cluster_of
from .model import read_model
from .records import Files, files_of
from .samples import DataSet
from .setups import Job, Pricer

MAX_TOKENS, MAX_DEVICES = 1 << 26, 16384
_MIN_DEFAULT_TOKENS = 4096  # of one GPU
_PLANNED_SEQUENCES, _PLAIN_STEPS = 8192, 128  # each takes about a second
Warn = Callable[[str], None]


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
        epilog="Example: dcp estimate --model llama/ train.parquet --nodes 4 --devices-per-node 8 --profile h100",
        allow_abbrev=False,
    )
    count, tokens, devices = _number(int, 1, 1e15), _number(int, 1, MAX_TOKENS), _number(int, 1, MAX_DEVICES)
    rate = _number(float, 1e-9, 1e9)
    add = parser.add_argument_group("Model and data").add_argument
    add("--model", type=Path, required=True, metavar="CONFIG", help="a transformers config.json, or its folder")
    add("data", type=Path, metavar="DATA", help="Parquet, JSON Lines, CSV, a saved data set, or a file of lengths")
    add("--column", metavar="NAME", help="the column with the tokens, text or lengths")
    add("--split", metavar="NAME", help="the split to read, if the data set has several (train)")
    add("--tokenizer", metavar="NAME", help="a tokenizer.json, its folder or a Hub name (the one beside CONFIG)")
    add("--samples", type=count, metavar="N", help="read only the first N samples")
    add("--max-length", type=tokens, metavar="N", help="cut longer sequences to N (--batch-tokens)")
    add("--length-scale", type=rate, metavar="X", help="multiply lengths by X")
    group = parser.add_argument_group("Steps")
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--batch-tokens",
        type=tokens,
        metavar="N",
        help="pack steps of N tokens over all GPUs (on each GPU, room for the longest sequence if that fits)",
    )
    add("--samples-per-device", type=tokens, metavar="N", help="give each GPU N samples in a step, as Trainer does")
    add = group.add_argument
    add("--padding-free", action="store_true", help="with --samples-per-device: plain FSDP does not pad")
    add("--batches", type=count, metavar="N", help="take only the first N steps")
    add("--planned-steps", type=_number(int, 2, 1e15), metavar="N", help="simulate a sample of N steps (3 to 16)")
    add("--dtype", choices=DTYPES, default="bf16", help="the type to compute in (bf16)")
    add("--no-checkpointing", action="store_true", help="keep all activations for backward")
    add("--no-shared-prefixes", action="store_true", help="as parallelize(model, share_prefixes=False)")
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
        help="TFLOP/s of the rest of the model (--device-tflops, or the profile's)",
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


def _idle_flags(given: argparse.Namespace, job: Job, files: Files, data: DataSet) -> Iterator[str]:
    """Warnings of the flags that do nothing here, or less than one would think."""
    cluster = job.cluster
    if given.split and not files.of_split:
        yield f"--split has no effect: {given.data} has no split '{given.split}', so all of it is read"
    if given.tokenizer and not data.has_text:
        yield f"--tokenizer has no effect: {_source(files, data)} has no text; --column chooses another field"
    if given.inter_node_gbs and cluster.devices == cluster.devices_per_node:
        yield "--inter-node-gbs has no effect on one node; add --nodes"
    if given.intra_node_gbs and cluster.devices_per_node == 1:
        yield "--intra-node-gbs has no effect with one GPU in a node; add --devices-per-node"
    if given.nodes and not (given.devices or given.devices_per_node):
        yield "--nodes alone means one GPU in each node; add --devices-per-node"


def _source(files: Files, data: DataSet) -> str:
    fields = ("the text of " if data.has_text else "") + ", ".join(f"'{name}'" for name in data.fields_read)
    return f"{fields} in {files.paths[0].name if len(files.paths) == 1 else f'{len(files.paths)} files'}"


def _lengths(given: argparse.Namespace, job: Job, lengths: Ints, warn: Warn) -> Ints:
    """As the trainer gets them."""
    if given.length_scale:
        lengths = np.maximum(np.minimum(lengths * given.length_scale + 1e-6, 1e18).astype(np.int64), lengths > 0)
    cap = min(given.max_length or MAX_TOKENS, given.batch_tokens or MAX_TOKENS)
    if cut := int((lengths > cap).sum()):
        warn(f"cut {cut} of {len(lengths)} lengths to {cap} tokens; --max-length and --batch-tokens set the cap")
    lengths = np.minimum(lengths, cap)
    if not given.max_length and (past := int((lengths > (job.model.context or cap)).sum())):
        warn(
            f"{past} of {len(lengths)} sequences are longer than the model's {job.model.context} positions "
            "(max_position_embeddings); if your trainer truncates them, give --max-length"
        )
    return lengths


def _edges(given: argparse.Namespace, job: Job, found: steps.Lengths, warn: Warn) -> Ints:
    """Each step's first sequence, and then the end."""
    lengths = found.sequences
    if given.samples_per_device:
        unit, have, size = "samples", len(found.firsts) - 1, given.samples_per_device * job.cluster.devices
        edges, is_short = steps.by_samples(found.firsts, size), have < size
    else:
        size = given.batch_tokens or _default_batch_tokens(job, int(lengths.max()))
        unit, have = "tokens", int(lengths.sum())
        edges, is_short = steps.by_tokens(lengths, size), 2 * have < size
    if is_short:
        warn(f"the data fills only {have:,} of one step's {size:,} {unit}, so the answer says little; give more of it")
    return edges


def _answer(given: argparse.Namespace) -> Answer:
    warnings: list[str] = []

    def warn(*some: str) -> None:
        warnings.extend(some)
        sys.stderr.writelines(f"dcp: warning: {each}\n" for each in some)

    job = _job(given)
    warn(*job.model.warnings)
    try:
        pricer = Pricer(job)
    except ValueError as error:
        raise ValueError(f"{given.model} with --profile {given.profile}: {error}") from None
    config = given.model / "config.json" if given.model.is_dir() else given.model
    files = files_of(given.data, given.split or "train")
    if given.report and given.report.resolve() in [
        each.resolve() for each in (config, Path(given.profile), *files.paths)
    ]:
        raise ValueError(f"--report {given.report} would overwrite an input; give another name")
    data = DataSet(files.paths, given.column, given.tokenizer or str(config.with_name("tokenizer.json")))
    found = steps.read_lengths(data, given.samples)
    if not found.sequences.any():
        raise ValueError(f"{given.data}: expected samples with tokens, but there are none")
    warn(*_idle_flags(given, job, files, data))
    lengths = _lengths(given, job, found.sequences, warn)
    found = dataclasses.replace(found, sequences=lengths)
    edges = _edges(given, job, found, warn)
    edges = edges[: (given.batches or len(edges)) + 1]
    if not lengths[: edges[-1]].any():
        raise ValueError(f"{given.data}: expected samples with tokens, but the first steps have none")
    shares = found.has_tokens and not given.no_shared_prefixes and not given.length_scale
    # Large steps take longer to plan, and differ less from one another.
    size = edges[-1] // (len(edges) - 1) + 8 * job.cluster.devices
    count = given.planned_steps or int(np.clip(_PLANNED_SEQUENCES // size, 3, 16))
    chosen = steps.choose(lengths, edges, count)
    loaded = steps.load(data, found, chosen, shares)
    planned = list(tqdm(loaded, "finding shared prefixes", len(chosen), leave=False, delay=1, disable=None))
    # Plain FSDP's time varies far more from step to step, and is quick to find.
    plain = steps.load(data, found, steps.choose(lengths, edges, max(count, _PLAIN_STEPS)), False)
    answer = estimate(pricer, lengths, planned, list(plain), shares)
    return dataclasses.replace(answer, source=_source(files, data), warnings=tuple(warnings))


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
