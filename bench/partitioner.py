"""The partitioner beside Mt-KaHyPar's default preset, on one thread each.

The hypergraphs are the paper's, with the compute weight only, since Mt-KaHyPar takes one constraint. Both
results are judged by the same code here.
"""

import math
import subprocess
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import mtkahypar
from common import BUILD, cpu_name, lengths, pack, parser, table
from harness import Sample, samples_of, turns

BLOCK = 1024
IMBALANCE = 0.1
ROUNDS = 3
MASKS: dict[str, Callable[[int, int, int], bool]] = {  # of query block, key block and their number
    "causal": lambda q, k, n: True,
    "lambda": lambda q, k, n: k == 0 or q - k <= 4,
    "shared_question": lambda q, k, n: 5 * k // n in (0, 5 * q // n),
}


@dataclass
class Hypergraph:
    weights: list[int]
    nets: list[list[int]]
    net_weights: list[int]

    def limit(self, parts: int) -> int:
        return int((1 + IMBALANCE) * math.ceil(sum(self.weights) / parts))

    def connectivity(self, part: list[int], parts: int) -> int:
        loads: Counter[int] = Counter()
        for vertex, weight in enumerate(self.weights):
            loads[part[vertex]] += weight
        if max(loads.values()) > self.limit(parts):
            raise SystemExit("a part is past the limit")
        return sum(w * (len({part[v] for v in net}) - 1) for net, w in zip(self.nets, self.net_weights, strict=True))


def attention_graph(batch: list[int], sees: Callable[[int, int, int], bool]) -> Hypergraph:
    """For 2 KV heads. A block of Q and O weighs four times one of KV."""
    weights: list[int] = []
    pins: dict[tuple[int, int, int, int], list[int]] = defaultdict(list)
    for sequence, length in enumerate(batch):
        n = math.ceil(length / BLOCK)
        pairs = [(q, k) for q in range(n) for k in range(q + 1) if sees(q, k, n)]
        for head in range(2):
            for q, k in pairs:
                pins[4, sequence, head, q].append(len(weights))
                pins[1, sequence, head, k].append(len(weights))
                weights.append(1 if q == k else 2)
    kept = {key: net for key, net in pins.items() if len(net) > 1}
    return Hypergraph(weights, list(kept.values()), [key[0] for key in kept])


def ours(graph: Hypergraph, parts: int) -> tuple[int, float]:
    lines = [f"{len(graph.nets)} {len(graph.weights)} 11"]
    lines += [
        " ".join(map(str, [w, *(v + 1 for v in net)])) for net, w in zip(graph.nets, graph.net_weights, strict=True)
    ]
    text = "\n".join([*lines, *map(str, graph.weights), ""])
    command = [str(BUILD / "partition_file"), str(parts), str(graph.limit(parts))]
    seconds, *part = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout.split()
    return graph.connectivity([int(p) for p in part], parts), float(seconds)


def theirs(library: "mtkahypar.Initializer", graph: Hypergraph, parts: int) -> tuple[int, float]:
    context = library.context_from_preset(mtkahypar.PresetType.DEFAULT)
    context.set_partitioning_parameters(parts, IMBALANCE, mtkahypar.Objective.KM1)
    context.logging = False
    count = len(graph.weights)
    made = library.create_hypergraph(context, count, len(graph.nets), graph.nets, graph.weights, graph.net_weights)
    start = time.perf_counter()
    result = made.partition(context)
    seconds = time.perf_counter() - start
    return graph.connectivity([result.block_id(v) for v in range(count)], parts), seconds


def contest(runs: dict[str, Callable[[], tuple[int, float]]]) -> dict[str, tuple[float, float]]:
    """Each one's median connectivity and seconds."""
    results = [(name, runs[name]()) for name in turns(runs, ROUNDS)]
    quality, seconds = (samples_of((name, result[i]) for name, result in results) for i in (0, 1))
    return {name: (quality[name].median, seconds[name].median) for name in runs}


def compare(batches: list[list[int]]) -> Iterator[list[object]]:
    library = mtkahypar.initialize(1)
    for mask, sees in MASKS.items():
        graphs = [attention_graph(batch, sees) for batch in batches]
        for parts in (4, 8, 32):
            found = [
                contest({"ours": partial(ours, graph, parts), "theirs": partial(theirs, library, graph, parts)})
                for graph in graphs
            ]
            totals = [round(sum(each[name][0] for each in found)) for name in ("ours", "theirs")]
            times = Sample(tuple(each["ours"][1] / each["theirs"][1] for each in found))
            yield [mask, parts, *totals, totals[0] / max(totals[1], 1), times]


def main() -> None:
    data = parser(__doc__).parse_args().data
    batches = [batch for name in ("ldc_pretrain", "longalign_tail") for batch in pack(lengths(data, name), 131072, 4)]
    header = ["Mask", "Parts", "Our connectivity", "Theirs", "Ratio", "Ratio of times"]
    table(f"Sums over 9 batches, measured on {cpu_name()}:", header, compare([*batches, [131072]]))


if __name__ == "__main__":
    main()
