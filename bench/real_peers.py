"""DCP beside DeepSpeed's Ulysses, ring-flash-attn and PyTorch's ring attention, for results and time. Needs root.

Two CPU ranks on gloo, each in a network namespace, run causal documents forward and backward in bf16. All peers call
PyTorch's CPU kernel. DCP runs `auto` on its own kernel and on that same one, and plans inside the timed step. Every
round has a new batch. The peers' options are chosen, and all results checked, on one more batch.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from common import ROOT, cpu_name, lengths, pack, parser
from namespaces import cluster
from testbed import Testbed

RANKS = 2
FULL_TOKENS = 131072
DATA_SETS = ("ldc_pretrain", "longalign_tail", "mooncake_conv")
PEERS = ROOT / "build-peers"  # apart from .venv, since trainers behave differently where they find DeepSpeed


def shrunk(batch: list[int], shrink: int) -> list[int]:
    """In the multiples that the rings need, so that no peer pays for padding."""
    return [max(length // shrink // (2 * RANKS), 1) * 2 * RANKS for length in batch]


def run_ranks(bed: Testbed, job: object) -> None:
    path = bed.folder / "job.json"
    path.write_text(json.dumps(job))
    folders = ROOT / "bench", PEERS, os.environ.get("PYTHONPATH")
    env = {"PYTHONPATH": os.pathsep.join(map(str, filter(None, folders))), "DS_ACCELERATOR": "cpu"}
    python = sys.executable, "-W", "ignore::FutureWarning"
    bed.cluster.run_on_all(os.environ | env, *python, "-m", "peers.rank", path)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--links", type=float, nargs="+", default=[25, 0], metavar="MB/s", help="0 for no limit")
    arguments.add_argument("--sets", nargs="+", default=DATA_SETS, choices=DATA_SETS)
    arguments.add_argument("--batches", type=int, default=7)
    arguments.add_argument("--shrink", type=int, default=32, help="divides the lengths")
    given = arguments.parse_args()
    if os.geteuid() != 0 or not PEERS.exists():
        raise SystemExit("real_peers.py needs root for its network namespaces, and `scripts/setup.sh bench` first")
    sets = {
        name: [shrunk(batch, given.shrink) for batch in pack(lengths(given.data, name), FULL_TOKENS, 1 + given.batches)]
        for name in given.sets
    }
    with cluster(RANKS) as made, tempfile.TemporaryDirectory() as folder:
        bed = Testbed(made, Path(folder))
        for link in given.links:
            print(f"\n## {f'{link:g} MB/s' if link else 'No limit on the link'}, {cpu_name()}", flush=True)
            run_ranks(bed, {"sets": sets, "profile": bed.set_link(1e6 * link)})


if __name__ == "__main__":
    main()
