import json
import os
import pty
import subprocess

import numpy as np
import pytest
from conftest import BUILD
from numpy_attention import RESULTS, assert_outputs, attention, causal, write_inputs

CLUSTER = ["--nodes", 2, "--devices-per-node", 2, "--device-tflops", 0.01]
FILES = ["--inputs", "in", "--outputs", "out/deep"]


@pytest.mark.parametrize(
    "strategy", ["auto", "hypergraph", "ring", "zigzag", "ulysses", "usp", "allgather", "hybrid", "packed", "document"]
)
def test_outputs_match_numpy(dcp, tmp_path, strategy):
    x = write_inputs(tmp_path / "in", 300, sinks=lambda _: np.array([0.5, -1, 3, -np.inf]))
    flags = ["--mask", "window:size=90", "--softmax-scale", 0.3, "--softcap", 4, "--dtype", "fp32", "--block-size", 32]
    (result,) = dcp.json("run", "--lengths", "211,0,1,88", "--strategy", strategy, *flags, *CLUSTER, *FILES)
    mask = causal([211, 1, 88], 90)
    assert_outputs(tmp_path / "out/deep", attention(x, mask, 0.3, 4), (*RESULTS, "dsinks"))
    assert (result["strategy"], result["sequences"], result["tokens"]) == (strategy, 4, 300)
    assert result["pairs"] == 4 * mask.sum()
    assert 0 < result["max_error"] < 2e-5
    assert result["forward_seconds"] > 0 < result["backward_seconds"]


@pytest.mark.parametrize("dtype", ["fp32", "bf16", "fp16"])
@pytest.mark.parametrize("tokens", [100, 3000])
@pytest.mark.parametrize(
    "changes",
    [
        {"do": np.zeros_like},
        {"v": np.ones_like},
        {"k": np.ones_like},
        dict.fromkeys(("q", "k", "v", "do"), np.ones_like),
        {"q": lambda x: 40 * x, "k": lambda x: 40 * x},
        {"q": lambda x: 1e3 * x, "k": lambda x: 30 * x, "sinks": lambda _: np.arange(4.0)},
        {"do": lambda x: 1e-7 * x},
        {"k": lambda x: np.where(np.arange(len(x))[:, None, None] == 3, np.nan, x)},
    ],
    ids=["no gradient", "equal values", "equal keys", "all ones", "large scores", "huge scores", "tiny", "NaN"],
)
def test_the_check_accepts_awkward_right_results(dcp, tmp_path, changes, tokens, dtype):
    write_inputs(tmp_path / "in", tokens, **changes)
    dcp("run", "--lengths", f"10,{tokens - 10}", "--inputs", "in", "--dtype", dtype, "--strategy", "auto", *CLUSTER)


@pytest.mark.parametrize("tokens", [100, 4000])
@pytest.mark.parametrize("tensor", RESULTS)
def test_the_check_rejects_a_wrong_result(dcp, tmp_path, tensor, tokens):
    spoiled = {**os.environ, "LD_PRELOAD": str(BUILD / "libspoil.so"), "SPOIL": tensor}
    flags = ["--lengths", tokens, "--head-dim", 16, "--dtype", "fp32", "--outputs", "out", *CLUSTER]
    done = dcp("run", *flags, status=1, env=spoiled)
    assert "differs from the fp64 reference" in done.stderr
    assert "DO NOT MATCH" in done.stdout
    assert np.load(tmp_path / "out" / f"{tensor}.npy").shape[0] == tokens


def test_every_thread_count_gives_the_same_bits(dcp, tmp_path):
    for threads in (1, 3):
        dcp("run", "--lengths", "1500,70", "--kv-heads", 1, "--devices", 2, "--threads", threads, "--outputs", threads)
    for name in RESULTS:
        assert (tmp_path / "1" / f"{name}.npy").read_bytes() == (tmp_path / "3" / f"{name}.npy").read_bytes()


def test_inputs_may_have_any_float_layout(dcp, tmp_path):
    x = write_inputs(tmp_path / "in", 50)
    np.save(tmp_path / "in/q.npy", np.asfortranarray(x["q"]))
    np.save(tmp_path / "in/k.npy", x["k"].astype(">f4"))
    dcp("run", "--lengths", 50, "--dtype", "fp32", *FILES)
    assert_outputs(tmp_path / "out/deep", attention(x, causal([50])))


def test_bad_inputs_are_named(dcp, tmp_path):
    write_inputs(tmp_path / "in", 50)
    assert "q.npy is [50, 4, 24], and the batch needs [51," in dcp.refuses("run", "--lengths", 51, *FILES)
    (tmp_path / "two").write_text("50\n50\n")
    assert "one batch" in dcp.refuses("run", "two", "--batch-tokens", 50, *FILES)
    path = tmp_path / "in/do.npy"
    path.write_bytes(path.read_bytes()[:-1])
    assert "do.npy: it is cut off" in dcp.refuses("run", "--lengths", 50, *FILES)
    path.unlink()
    assert "do.npy: No such file" in dcp.refuses("run", "--lengths", 50, *FILES)
    assert not (tmp_path / "out").exists()


def test_a_batch_too_large_for_the_machine_is_refused(dcp):
    assert "of memory" in dcp.refuses("run", "--lengths", 60000000, "--heads", 128)


def test_the_trace_and_the_split_of_time_agree(dcp, tmp_path):
    (result,) = dcp.json("run", "--lengths", 2000, "--strategy", "zigzag", "--trace", "trace.json", *CLUSTER)
    events = [e for e in json.loads((tmp_path / "trace.json").read_text())["traceEvents"] if e["ph"] == "X"]
    assert {e["pid"] for e in events} == {0, 1, 2, 3}
    assert {e["name"] for e in events} == {"attention", "reduce", "copy", "transfer", "wait"}
    assert sum(e["args"]["bytes"] for e in events) == 2 * result["bytes"]
    computing = sum(e["dur"] for e in events if e["name"] not in ("transfer", "wait")) / 4e6
    assert computing == pytest.approx(result["compute_seconds"] + result["overlapped_seconds"], rel=1e-3)


def test_progress_shows_only_on_a_terminal(dcp):
    assert dcp("run", "--lengths", 900).stderr == ""
    ours, theirs = pty.openpty()
    subprocess.run([BUILD / "dcp", "run", "--lengths", "900"], stdout=subprocess.DEVNULL, stderr=theirs, check=True)
    assert b"batch 1" in os.read(ours, 4096)


def test_bench_reports_rates_for_a_forced_instruction_set(dcp):
    (result,) = dcp.json("bench", "--lengths", 300, "--isa", "portable", "--repeat", 1)
    assert min(result["forward_gflops"], result["backward_gflops"], result["peak_gflops"]) > 0
    assert "(portable)" in dcp("bench", "--lengths", 64, env={**os.environ, "DCP_CPU_ISA": "portable"}).stdout
    assert "did you mean 'avx2'" in dcp.refuses("bench", "--isa", "avx")
