"""What the Python package costs, and whole training steps on the scale model of cluster.py. All is measured.

The model is the paper's with a sixteenth of its width, as its sequences have a sixteenth of their length. That keeps
attention's share of the flops. It has two layers, and 4 query heads and 1 KV head of 64, in bf16. Needs root.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dcp_attn
import torch
import torch.distributed as dist
import transformers
from binding import Attention
from cluster import DATA_SETS, FULL_TOKENS, STATIC, model_rate, shrunk_mask
from common import DCP, PAPER_MASKS, cpu_name, geometric_mean, lengths, output_of, pack, parser, table, timed
from namespaces import cluster
from testbed import Testbed

SHRINK, VOCABULARY, TRIES = 16, 512, 2


def small_llama() -> Any:
    torch.manual_seed(0)
    sizes: dict[str, Any] = {
        "hidden_size": 4096 // SHRINK,
        "intermediate_size": 14336 // SHRINK,
        "num_hidden_layers": 2,
    }
    config = transformers.LlamaConfig(vocab_size=VOCABULARY, num_attention_heads=4, num_key_value_heads=1, **sizes)
    model: Any = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    dcp_attn.hf.enable(model)
    return model


def samples_of(sizes: list[int]) -> list[dict[str, torch.Tensor]]:
    return [{"input_ids": torch.arange(max(n // SHRINK, 1)) % VOCABULARY} for n in sizes]


def call_overhead() -> float:
    """The median over alternating runs, which cancels the machine's slow drift."""
    q, k, v, d_o = (torch.randn(8192, heads, 128).bfloat16() for heads in (8, 2, 2, 8))
    bare, plan = Attention([8192], "causal", q, k, v, d_o), dcp_attn.plan([8192])
    inputs = [x.clone().requires_grad_() for x in (q, k, v)]

    def in_python() -> None:
        torch.autograd.grad(dcp_attn.attention(inputs[0], inputs[1], inputs[2], plan), inputs, d_o)

    ratios = sorted(timed(in_python) / (timed(bare.forward) + timed(bare.backward)) for _ in range(15))
    bare.close()
    return ratios[len(ratios) // 2] - 1


def loader_share(sizes: list[int]) -> float:
    model, waited = small_llama(), 0.0
    loader = iter(dcp_attn.DCPDataloader(samples_of(sizes), config=model.config, batch_tokens=FULL_TOKENS // SHRINK))
    start = time.perf_counter()
    for _ in range(20):
        before = time.perf_counter()
        inputs, plan = next(loader)
        waited += time.perf_counter() - before
        model(**inputs, dcp_plan=plan).loss.backward()
    return waited / (time.perf_counter() - start)


def time_steps(folder: Path) -> None:
    """On each rank. A step is forward, backward, the exchange of gradients and the optimiser."""
    dist.init_process_group("gloo")
    model = small_llama()
    shared, optimiser = torch.nn.parallel.DistributedDataParallel(model), torch.optim.AdamW(model.parameters(), 1e-4)

    def step(batch: list[int], mask: str, strategy: str) -> float:
        inputs, plan = dcp_attn.shard_batch(
            samples_of(batch), lambda _: mask, config=model.config, strategy=strategy, profile=folder / "profile.json"
        )
        dist.barrier()
        start = time.perf_counter()
        shared(**inputs, dcp_plan=plan).loss.backward()
        optimiser.step()
        optimiser.zero_grad()
        dist.barrier()
        return time.perf_counter() - start

    def gain(batch: list[int], mask: str) -> float:
        times = {name: step(batch, mask, name) for name in (*STATIC, "auto")}
        for name in (min(STATIC, key=times.__getitem__), "auto") * (TRIES - 1):
            chosen = [name]
            dist.broadcast_object_list(chosen)  # the ranks' clocks may have ranked them differently
            times[chosen[0]] = min(times[chosen[0]], step(batch, mask, chosen[0]))
        return min(times[name] for name in STATIC) / times["auto"]

    sets = json.loads((folder / "sets.json").read_text())

    def rows() -> Iterator[list[object]]:
        for mask in PAPER_MASKS:
            for name, batches in sets.items():
                gains = [gain(batch, shrunk_mask(mask, SHRINK)) for batch in batches]
                yield [mask, name, geometric_mean(gains), min(gains)]

    step(sets[DATA_SETS[0]][0], "causal", "auto")
    found = list(rows())
    if dist.get_rank() == 0:
        table("A whole step's speed-up over the best static scheme:", ["Mask", "Lengths", "Mean", "Least"], found)
    dist.destroy_process_group()


def on_cluster(sets: dict[str, list[list[int]]]) -> None:
    with cluster(2) as made, tempfile.TemporaryDirectory() as name:
        bed = Testbed(made, Path(name))
        made.limit(model_rate(bed, [batch for each in sets.values() for batch in each], SHRINK))
        shape = ("--heads", 4, "--kv-heads", 1, "--head-dim", 64)
        output_of(*made.mpirun(DCP, "calibrate", *shape, "--output", bed.folder / "profile.json"))
        (bed.folder / "sets.json").write_text(json.dumps(sets))
        ranks = [subprocess.Popen(made.on_node(node, sys.executable, __file__, name)) for node in range(2)]
        if any([rank.wait() for rank in ranks]):  # noqa: C419 - all must have ended
            raise SystemExit("a rank failed")


def main() -> None:
    torch.set_num_threads(1)
    if "RANK" in os.environ:
        return time_steps(Path(sys.argv[1]))
    arguments = parser(__doc__)
    arguments.add_argument("--batches", type=int, default=5)
    given = arguments.parse_args()
    sizes = {name: lengths(given.data, name) for name in DATA_SETS}
    print(f"PyTorch {torch.__version__} on one core of {cpu_name()}")
    print(f"attention over the C call at 8,192 tokens: {call_overhead():+.1%}")
    print(f"The training loop's wait for the loader: {loader_share(sizes[DATA_SETS[0]]):.2%}", flush=True)
    if os.geteuid() != 0:
        raise SystemExit("the cluster is made of network namespaces, which needs root")
    on_cluster({name: pack(each, FULL_TOKENS, given.batches) for name, each in sizes.items()})


if __name__ == "__main__":
    main()
