"""From the command's flags to the answer."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

from .. import _native
from . import steps
from .cluster import GPUS, cluster_of
from .files import MAX_TOKENS
from .model import read_model
from .records import Renderer
from .report import Answer
from .setups import Job, Pricer, Setup

_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
_MIN_TOKENS = 4096  # of one GPU, where the estimate chooses
_WIDEST_ON_GPU = 256
_SIMULATED_ROWS, _SIMULATED_TOKENS = 1 << 15, 1 << 24  # each takes a few seconds
Warn = Callable[[str], None]


def _job(given: Namespace, warn: Warn) -> Job:
    cluster = cluster_of(given.profile, given.devices, given.devices_per_node)
    cluster.intra_node_gbs = given.intra_node_gbs or cluster.intra_node_gbs
    cluster.inter_node_gbs = given.inter_node_gbs or cluster.inter_node_gbs
    if given.device_tflops:
        cluster.forward_tflops = cluster.backward_tflops = given.device_tflops
    baseline = _native.Cluster.from_buffer_copy(cluster)
    if given.baseline_tflops:
        baseline.forward_tflops = baseline.backward_tflops = given.baseline_tflops
    memory_gb, matmul_tflops = GPUS.get(given.profile, (80.0, cluster.forward_tflops))
    return Job(
        *(read_model(given.model, _DTYPES[given.dtype], warn), cluster, baseline),
        matmul_tflops=given.matmul_tflops or given.device_tflops or matmul_tflops,
        memory_bytes=1e9 * (given.device_memory_gb or memory_gb),
        value_bytes=_DTYPES[given.dtype].itemsize,
        checkpointing=not given.no_checkpointing,
        sharded=not given.ddp,
        lora_rank=given.lora_rank or 0,
        reference=bool(given.reference),
    )


def _doubts(given: Namespace, job: Job, read: Renderer) -> Iterator[str]:
    if read.left_out:
        yield (
            f"the text of {', '.join(map(repr, read.left_out))} is not counted. If the model sees a column of these, "
            "name all the columns of a row, in order, as --column A,B; or give the rows as input_ids"
            + ". Where a chat template leaves text out, training does too; --tokenizer names another"
            * read.has_text
        )
    if read.lacks_template:
        yield "the tokenizer has no chat template, so messages and tools are joined with no special tokens"
    if given.split and not given.data.is_dir():
        yield f"--split has no effect: {given.data} is one file, so all of it is read"
    if given.tokenizer and not read.has_text:
        yield "--tokenizer has no effect: no text was read; --column chooses another field"
    if given.row_per_turn and not read.has_turns:
        yield "--row-per-turn has no effect: the data has no conversations"
    if given.inter_node_gbs and given.devices == given.devices_per_node:
        yield "--inter-node-gbs has no effect on one node; add --nodes"
    if given.intra_node_gbs and given.devices_per_node == 1:
        yield "--intra-node-gbs has no effect with one GPU in a node; add --devices-per-node"
    if job.model.gathers_documents:
        yield "some of this model's layers gather each document on one GPU, and what that costs is not counted"
    if (reason := job.model.whole_documents) and not job.model.refusal:
        claim = "DCP cannot split this model's documents or share their prefixes, but only balance them"
        is_unsure = "meta" in reason  # the model reads values that the meta device lacks
        yield (
            f"the model does not run without weights, so this assumes that {claim}"
            if is_unsure
            else f"{claim}: {reason}"
        )


def _obstacle(given: Namespace, job: Job) -> str | None:
    """Why DCP cannot train this on GPUs."""
    if job.model.whole_documents:  # its attention stays its own
        return job.model.refusal
    widest = max((max(each.head_dim, each.value_dim) for each in job.model.layers), default=0)
    if widest > _WIDEST_ON_GPU:
        return f"its heads have {widest} dimensions, and no attention kernel for GPUs has more than {_WIDEST_ON_GPU}"
    return "no attention kernel for GPUs computes in fp32" if given.dtype == "fp32" and given.profile in GPUS else None


def _as_trained(given: Namespace, job: Job, rows: steps.Rows, warn: Warn) -> steps.Rows:
    lengths, scale = rows.lengths, given.length_scale or 1
    if given.length_scale:
        lengths = np.maximum(np.minimum(lengths * scale + 1e-6, 1e18).astype(np.int64), lengths > 0)
    cap = min(given.max_length or MAX_TOKENS, given.batch_tokens or MAX_TOKENS)
    if cut := int((lengths > cap).sum()):
        warn(f"cut {cut} of {len(lengths)} lengths to {cap} tokens; --max-length and --batch-tokens set the cap")
    lengths = np.minimum(lengths, cap)
    if not given.max_length and (past := int((lengths > (job.model.context or cap)).sum())):
        warn(
            f"{past} of {len(lengths)} sequences are longer than the model's {job.model.context} positions "
            "(max_position_embeddings); if your trainer truncates them, give --max-length"
        )
    if not lengths.any():
        raise ValueError(f"{given.data}: expected samples with tokens, but there are none")
    unscored = np.minimum(rows.unscored * scale, lengths).astype(np.int64)
    tokens = None if given.length_scale or given.no_shared_prefixes else rows.tokens
    return dataclasses.replace(rows, lengths=lengths, unscored=unscored, tokens=tokens).take(np.flatnonzero(lengths))


def _halved_to_fit(job: Job, tokens: int) -> int:
    while tokens > _MIN_TOKENS and job.memory(tokens) > 0.9 * job.memory_bytes:
        tokens = max(-(-tokens // 2), _MIN_TOKENS)
    return tokens


def _steps(given: Namespace, job: Job, rows: steps.Rows, warn: Warn) -> steps.Steps:
    accumulation, longest = given.accumulation_steps, int(rows.lengths.max())
    if size := given.samples_per_device:
        found = steps.by_samples(rows, size, accumulation, given.devices, pads=not given.padding_free)
        unit, have, wanted, enough = "samples", rows.samples[-1] + 1, size * accumulation * given.devices, 1.0
    else:  # by default as plain FSDP would be set up, with room on each GPU for the longest row if that fits
        default = min(max(_halved_to_fit(job, max(longest, _MIN_TOKENS)) * given.devices, longest), MAX_TOKENS)
        found = steps.by_tokens(rows, given.batch_tokens or default, accumulation, given.devices)
        unit, have, wanted, enough = "tokens", rows.lengths.sum(), (given.batch_tokens or default) * accumulation, 0.5
    if have < enough * wanted:
        warn(f"the data fills only {have:,} of one step's {wanted:,} {unit}, so the answer says little")
    return found._replace(edges=found.edges[: (given.batches or len(found.edges)) + 1])


def _facts(given: Namespace, job: Job, rows: steps.Rows, read: Renderer, dcp: Setup, tokens: float) -> Iterator[str]:
    model, recurrent = job.model, sum(each.cut_bytes is not None for each in job.model.layers)
    yield (
        f"Model: {model.name}, with {model.parameters:,} parameters. A token meets {model.active_parameters:,.0f} in "
        f"its {model.depth} layers" + f", of which {recurrent} mix tokens without attention" * bool(recurrent) + "."
    )
    fields = ("the text of " * read.has_text + ", ".join(map(repr, read.read))) if read.read else "the lengths"
    yield (
        f"Data: {len(rows.lengths):,} rows with {rows.lengths.sum():,} tokens, from {fields} in {given.data.name}. "
        f"The median has {np.median(rows.lengths):,.0f} tokens, and the longest {rows.lengths.max():,}. They are "
        + ("shuffled (or give --no-shuffle)." if given.shuffle else "in the file's order (or give --shuffle).")
    )
    if rows.tokens is None:
        yield "Shared prefixes are not counted: that needs tokens, and neither --no-shared-prefixes nor --length-scale."
    yield f"DCP computes {dcp.tokens_computed:,.0f} of a step's {tokens:,.0f} tokens, in {dcp.passes:.3g} pass(es)."


def _assumptions(given: Namespace, job: Job, kind: str, setups: list[Setup]) -> Iterator[str]:
    yield "These figures are predictions. They have been compared with training on CPUs, but never on a GPU."
    yield (
        f"Attention's kernel runs at {setups[0].kernel_tflops:.3g} TFLOP/s with DCP (--device-tflops) and "
        f"{setups[1].kernel_tflops:.3g} without (--baseline-tflops), and the rest of the model at "
        f"{job.matmul_tflops:.3g} (--matmul-tflops)."
    )
    if given.samples_per_device:
        padding = "without padding" if given.padding_free or kind == "packed rows" else "padded to the longest"
        yield f"Without DCP, a GPU's micro-batch has {given.samples_per_device} of the {kind}, {padding}."
    else:
        yield "Without DCP, rows are packed with no padding and balanced by work, which is the best case."
    yield (
        "A static scheme is context parallelism by a fixed rule, such as ring attention or Ulysses. The one shown is "
        "the fastest that fits in memory, at its best group size and without padding."
    )
    having = {"activation checkpointing": job.checkpointing, "a reference model": job.reference}
    yield (
        f"Adam trains {f'LoRA of rank {job.lora_rank}' if job.lora_rank else 'all weights'} in {given.dtype}, "
        + "".join(f"{'with' if has else 'without'} {name}, " for name, has in having.items())
        + "and with a loss that never holds all logits."
    )
    if share := given.generation_share:
        yield f"Generation is {share:.0%} of a step without DCP, and takes as long with it."
    elif kind == "completions":
        yield "Generation is not counted, and DCP does not speed it up. Give its share of a step as --generation-share."


def _advice(given: Namespace, max_tokens: int | None) -> Iterator[str]:
    settings = {
        "gradient_accumulation_steps": given.accumulation_steps,
        "gradient_checkpointing": not given.no_checkpointing,
    }
    if given.samples_per_device:
        settings = {"per_device_train_batch_size": given.samples_per_device} | settings
    yield "# In the trainer's config: " + ", ".join(f"{name}={value}" for name, value in settings.items())
    options = [f"max_tokens={max_tokens}"] * bool(max_tokens) + ["share_prefixes=False"] * given.no_shared_prefixes
    options += [f"profile={given.profile!r}"] * (given.profile not in GPUS)
    yield f"dcp_attn.hf.parallelize({', '.join(['trainer', *options])})"


def answer(given: Namespace, warn: Warn) -> Answer:
    job, beside = _job(given, warn), Path(given.model)
    read = Renderer(
        given.tokenizer or str(beside.parent if beside.is_file() else given.model), given.column, given.row_per_turn
    )
    rows = _as_trained(given, job, steps.read_rows(given, read, warn), warn)
    job = dataclasses.replace(job, reference=rows.kind == "pairs") if given.reference is None else job
    for each in _doubts(given, job, read):
        warn(each)
    given.shuffle = bool(read.has_text and given.samples_per_device) if given.shuffle is None else given.shuffle
    every = _steps(given, job, rows.shuffled() if given.shuffle else rows, warn)
    count, used = len(every.edges) - 1, every.whole.rows.lengths[: every.edges[-1]]
    share = min(_SIMULATED_ROWS / len(used), _SIMULATED_TOKENS / used.sum())
    some = every.some(given.planned_steps or int(np.clip(share * count, 3, 128)))
    tokens = float(sum(step.weight * step.rows.lengths.sum() for step in some) / count)
    try:
        pricer = Pricer(job, some)
    except ValueError as error:
        raise ValueError(f"{given.model} with --profile {given.profile}: {error}") from None
    # Where the default budget would not fit in memory, the answer is for one that does.
    default, least = max(step.max_tokens for step in some), -(-int(used.max()) // given.devices)
    fitting = max(_halved_to_fit(job, default), least)
    max_tokens = given.max_tokens or (fitting if fitting < default and not job.model.whole_documents else None)
    setups = [pricer.dcp(given.samples_per_device or 0, max_tokens), pricer.fsdp(), pricer.static(max_tokens)]
    generation = setups[1].seconds * given.generation_share / (1 - given.generation_share)
    setups = [each._replace(cost=each.cost._replace(generation=generation)) for each in setups]
    simulated = "all" if len(some) == count else f"a sample of {len(some)}"
    cluster = (
        f"Steps: {count:,}, on {given.devices} GPUs with {given.devices_per_node} in a node. Simulated: {simulated}."
    )
    obstacle = _obstacle(given, job)
    if obstacle:
        warn(f"DCP cannot train this on GPUs: {obstacle}")
    return Answer(
        *(setups, "plain DDP" if given.ddp else "plain FSDP", tokens, job.memory_bytes),
        obstacle=obstacle if given.profile in GPUS else job.model.refusal,
        facts=[*_facts(given, job, rows, read, setups[0], tokens), cluster],
        assumptions=list(_assumptions(given, job, rows.kind, setups)),
        advice=list(_advice(given, max_tokens if given.samples_per_device else max_tokens or default)),
        common={
            "matmul_tflops": job.matmul_tflops,
            "parameters": job.model.parameters,
            "max_tokens": max_tokens or default,
        }
        | {"sequences": len(rows.lengths), "tokens": int(rows.lengths.sum())},
    )
