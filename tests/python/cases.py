"""Runs test cases on each rank of a job."""

import sys

import torch
import torch.distributed as dist


def run_cases(cases, names=()):
    """Those that are named, or else all. A case prints its name when it has passed."""
    dist.init_process_group("gloo")
    for name in names or cases:
        torch.manual_seed(0)
        cases[name]()
        dist.barrier()
        sys.stdout.write(f"passed {name}\n")
        sys.stdout.flush()
    dist.destroy_process_group()
