import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from conftest import BUILD, MPIRUN, ROOT, Command
from numpy_attention import RESULTS, assert_outputs, attention, causal, write_inputs

pytestmark = pytest.mark.skipif(not (BUILD / "libdcp_mpi.so").exists(), reason="DCP was built without MPI")

TCP = ["--mca", "btl", "self,tcp"]
OK, TIMEOUT = 0, 7


def outcomes(ranks, *case, flags=TCP):
    """What each rank of a case in mpi_cases.c prints, as (rank, status, message)."""
    line = [str(word) for word in (*MPIRUN, "-n", ranks, *flags, BUILD / "mpi_cases", *case)]
    done = subprocess.run(line, capture_output=True, text=True, timeout=200, check=False)
    assert done.returncode == 0 or case == ("death",), done.stderr
    return sorted((int(r), int(s), text) for r, s, text in re.findall(r"rank (\d): status (\d): (.*)", done.stdout))


@pytest.mark.parametrize("flags", [TCP, []], ids=["tcp", "shared memory"])
def test_mpi_gives_the_bits_that_threads_give(dcp, tmp_path, flags):
    x = write_inputs(tmp_path / "in", 900, sinks=lambda _: np.arange(4.0))
    words = ["run", "--lengths", "700,200", "--dtype", "fp32", "--device-tflops", 0.01, "--inputs", "in"]
    (spread,) = dcp.on_ranks(3, *flags).json(*words, "--transport", "mpi", "--outputs", "mpi")
    (local,) = dcp.json(*words, "--devices", 3, "--outputs", "threads")
    assert (spread["devices"], spread["nodes"], spread["plan_hash"]) == (3, 1, local["plan_hash"])
    assert_outputs(tmp_path / "mpi", attention(x, causal([700, 200])), (*RESULTS, "dsinks"))
    for name in RESULTS:
        assert (tmp_path / f"mpi/{name}.npy").read_bytes() == (tmp_path / f"threads/{name}.npy").read_bytes()


def test_every_strategy_runs(dcp):
    results = dcp.on_ranks(4, *TCP).json("run", "--lengths", "1500,3,260", "--devices-per-node", 2, "--strategy", "all")
    assert len(results) == 10
    assert all(r["max_error"] < 2e-2 and r["nodes"] == 2 for r in results)


@pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root")
def test_nodes_are_found_in_any_order_and_size(dcp, tmp_path):
    sys.path.insert(0, str(ROOT / "bench"))
    from namespaces import cluster

    with cluster(2) as made:
        words = [BUILD / "dcp", "run", "--lengths", 1000, "--strategy", "auto,allgather", "--trace", tmp_path / "t"]
        done = subprocess.run(made.mpirun(*words, placement=[1, 0, 1, 1]), capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    events = json.loads((tmp_path / "t").read_text())["traceEvents"]
    assert [e["args"]["name"][-1] for e in events if e["name"] == "process_name"] == ["0", "1", "0", "0"]
    assert made.prefix not in subprocess.run(["ip", "netns"], capture_output=True, text=True, check=True).stdout


def test_a_subset_of_the_world_is_exact():
    assert outcomes(4, "subset") == [(rank, OK, "exact") for rank in range(3) for _ in range(10)]


def test_a_message_past_2_gib_arrives():
    assert outcomes(2, "huge", flags=[]) == [(0, OK, "exact"), (1, OK, "exact")]


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("plans", "ranks 0 and 1 hold different plans"),
        ("shape", "rank 1: v is [30, 3, 16]"),
        ("late_shape", "dk is [30, 2, 17]"),
        ("no_memory", "out of memory"),
        ("early_alarm", "out of memory"),
    ],
)
def test_one_ranks_fault_reaches_all(case, words):
    results = outcomes(3, case)
    assert len(results) == 3
    assert all(status not in (OK, TIMEOUT) and words in text for _, status, text in results), results


@pytest.mark.parametrize("post", range(1, 11))
def test_any_failed_send_or_receive_ends_every_rank(post):
    results = outcomes(3, "post", post)
    assert len(results) == 3
    for rank, status, text in results:
        # At the very end, another rank may have had all that it needs.
        assert "the link between ranks 1 and" in text or (status == OK and rank != 1 and post > 8), results


@pytest.mark.parametrize("case", ["stall", "death"])
def test_the_others_outlive_a_rank_that_stops(case):
    # Without the flag, mpirun itself would end the job when a rank dies.
    results = [r for r in outcomes(3, case, flags=[*TCP, "--enable-recovery"]) if r[0] != 1]
    assert [rank for rank, status, _ in results if status != OK] == [0, 2], results


def test_bad_input_ends_the_job_with_its_cause(dcp):
    assert "the job has 2 ranks" in dcp.on_ranks(2).refuses("run", "--lengths", 9, "--devices", 3)


@pytest.mark.parametrize("ranks", [0, 2], ids=["threads", "mpi"])
def test_calibrate_writes_a_profile_that_plan_reads(dcp, tmp_path, ranks):
    job = dcp.on_ranks(ranks, *TCP) if ranks else dcp
    job("calibrate", "--nodes", 2, "--head-dim", 32, "--output", "p.json")
    profile = json.loads((tmp_path / "p.json").read_text())
    assert profile.keys() == json.loads((ROOT / "tests/data/profile-v1.json").read_text()).keys()
    (result,) = dcp.json("plan", "--lengths", 100000, "--mask", "full", "--profile", "p.json")
    assert result["predicted_forward_seconds"] == pytest.approx(
        1e10 * 8 * 512e-12 / profile["forward_tflops"], rel=0.05
    )


PEAK_MEMORY = """
import os, resource, subprocess, sys
status = subprocess.run(sys.argv[1:], close_fds=False).returncode
with open("peak" + os.environ["OMPI_COMM_WORLD_RANK"], "w") as file:
    file.write(str(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss))
sys.exit(status)
"""


def peak_kilobytes(folder, ranks, *words):
    results = Command(folder, [*MPIRUN, "-n", ranks, *TCP, sys.executable, "-c", PEAK_MEMORY]).json("run", *words)
    return results, max(int((folder / f"peak{rank}").read_text()) for rank in range(ranks))


def test_a_thousand_batches_are_right_in_flat_memory(tmp_path):
    random = np.random.default_rng(0)
    masks = ["causal", "full", "window:size=9", "shared_question", "causal_blockwise:block_tokens=8"]
    with (tmp_path / "batches").open("w") as file:
        for _ in range(1000):
            sizes = random.integers(1, 90, random.integers(1, 5))
            print(
                json.dumps({"sequences": [{"length": int(n), "mask": random.choice(masks)} for n in sizes]}), file=file
            )
    words = ["batches", "--devices-per-node", 2, "--heads", 2, "--head-dim", 8, "--dtype", "fp32", "--effort", "low"]
    _, early = peak_kilobytes(tmp_path, 4, *words, "--device-tflops", 0.001, "--batches", 100)
    results, late = peak_kilobytes(tmp_path, 4, *words, "--device-tflops", 0.001)
    assert len({r["plan_hash"] for r in results}) > 900
    assert max(r["max_error"] for r in results) <= 2e-5
    assert late - early < 1000


def test_a_rank_holds_only_its_own_tokens(tmp_path):
    words = ["--lengths", ",".join(["64"] * 512), "--no-check", "--transport", "mpi"]
    assert peak_kilobytes(tmp_path, 4, *words)[1] < 0.35 * peak_kilobytes(tmp_path, 1, *words)[1]
