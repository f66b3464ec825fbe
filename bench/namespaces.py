"""A small cluster on one machine: a network namespace per node, all joined by a switch, with limited links.

It needs root, iproute2 and Open MPI. It touches no network outside its own namespaces.
"""

import os
import shlex
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from common import output_of

SUBNET = "10.213.0"
MTU = 9000
FRAME_OVERHEAD = 66  # the Ethernet, IP and TCP headers, which the limit counts too
AGENT = Path(__file__).resolve().parent / "enter_node.sh"


class Cluster:
    def __init__(self, nodes: int) -> None:
        self.nodes = nodes
        self.prefix = f"dcp{os.getpid()}"
        self.switch = f"{self.prefix}-switch"
        self.made: list[str] = []

    def _add_namespace(self, name: str) -> None:
        output_of("ip", "netns", "add", name)
        self.made.append(name)
        output_of("ip", "-n", name, "link", "set", "lo", "up")

    def build(self) -> None:
        self._add_namespace(self.switch)
        output_of("ip", "-n", self.switch, "link", "add", "bridge0", "mtu", MTU, "up", "type", "bridge")
        for node in range(1, self.nodes + 1):
            name, port = f"{self.prefix}-{node}", f"port{node}"
            self._add_namespace(name)
            peer = ["peer", "name", port, "mtu", MTU, "netns", self.switch]
            output_of("ip", "-n", name, "link", "add", "eth0", "mtu", MTU, "type", "veth", *peer)
            output_of("ip", "-n", self.switch, "link", "set", port, "master", "bridge0", "up")
            output_of("ip", "-n", name, "address", "add", f"{SUBNET}.{node}/24", "dev", "eth0")
            output_of("ip", "-n", name, "link", "set", "eth0", "up")

    def remove(self) -> None:
        for name in self.made:
            subprocess.run(["ip", "netns", "delete", name], check=False)

    def limit(self, bytes_per_second: float | None) -> None:
        """Limits each node's payload in both directions. None lifts the limit."""
        shape: list[object] = ["pfifo", "limit", 10000]
        if bytes_per_second:
            rate = bytes_per_second * (1 + FRAME_OVERHEAD / MTU)
            # The burst is a millisecond's worth, so that an idle link saves up little.
            shape = ["tbf", "rate", f"{8 * rate:.0f}bit", "burst", max(round(rate / 1000), 2 * MTU), "limit", 64 << 20]
        for node in range(1, self.nodes + 1):
            for name, device in ((f"{self.prefix}-{node}", "eth0"), (self.switch, f"port{node}")):
                output_of("tc", "-n", name, "qdisc", "replace", "dev", device, "root", *shape)

    def on_node(self, node: int, *command: object) -> list[str]:
        """The command line for one rank of a PyTorch job, with a core of its own if there are enough."""
        settings = {"MASTER_ADDR": f"{SUBNET}.1", "MASTER_PORT": 29500, "RANK": node, "WORLD_SIZE": self.nodes}
        words = ["env", "GLOO_SOCKET_IFNAME=eth0", *(f"{name}={value}" for name, value in settings.items())]
        words += ["taskset", "-c", str(node % len(os.sched_getaffinity(0))), *map(str, command)]
        return ["env", f"DCP_NAMESPACE_PREFIX={self.prefix}", str(AGENT), f"{SUBNET}.{node + 1}", shlex.join(words)]

    def run_on_all(self, environment: Mapping[str, str], *command: object) -> None:
        """A PyTorch job with a rank on each node."""
        ranks = [subprocess.Popen(self.on_node(node, *command), env=environment) for node in range(self.nodes)]
        try:
            while None in (codes := [rank.poll() for rank in ranks]) and not any(codes):
                time.sleep(0.5)
        finally:
            for rank in ranks:
                rank.kill()
        if any(codes):
            raise SystemExit("a rank failed")

    def mpirun(self, *command: object, placement: list[int] | None = None) -> list[str]:
        """The command line for a job with rank r on node placement[r]; by default, a rank on each node."""
        hosts = ",".join(f"{SUBNET}.{node + 1}" for node in placement or range(self.nodes))
        settings = {
            "plm_rsh_agent": AGENT,
            "plm_rsh_no_tree_spawn": 1,
            "pml": "ob1",
            "btl": "self,vader,tcp",
            "btl_tcp_if_include": "eth0",
            "oob_tcp_if_include": "eth0",
            # One connection does not fill both directions. But with two, Open MPI 4.1 can lose messages between
            # ranks that first call each other at the same moment, as they do in a larger job.
            "btl_tcp_links": 1 if hosts.count(",") > 1 else 2,
            "rmaps": "seq",
        }
        words: list[object] = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "--host", hosts]
        words += ["--leave-session-attached"]  # or the daemons would outlive an interrupted job
        words += ["-n", hosts.count(",") + 1, *(word for item in settings.items() for word in ("--mca", *item))]
        cores = len(os.sched_getaffinity(0))
        words += ["sh", "-c", f'exec taskset -c $((OMPI_COMM_WORLD_RANK % {cores})) "$@"', "pinned"]
        # The wrapper lets the caller append flags.
        inner = shlex.join(str(word) for word in (*words, *command))
        script = f'exec "{AGENT}" {SUBNET}.1 "$0" "$@"'
        return ["env", f"DCP_NAMESPACE_PREFIX={self.prefix}", "sh", "-c", script, inner]


@contextmanager
def cluster(nodes: int) -> Iterator[Cluster]:
    made = Cluster(nodes)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the namespaces are removed then too
    try:
        made.build()
        yield made
    finally:
        made.remove()
