"""The CUDA build as nvcc makes it, and the command on emulated GPUs. No test here needs a GPU."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from conftest import BUILD, ROOT, Command

sys.path.insert(0, str(ROOT / "bench"))
import gpu_code

NVCC = shutil.which("nvcc")
needs_nvcc = pytest.mark.skipif(not NVCC, reason="there is no nvcc")
HIDDEN = {**os.environ, "CUDA_VISIBLE_DEVICES": ""}


@pytest.fixture(scope="module")
def kernels():
    return gpu_code.attention_kernels()


@needs_nvcc
def test_every_kernel_is_built_for_every_architecture(kernels):
    dims = [(64, 64), (128, 128), (192, 128), (256, 256)]
    assert {(k.architecture, k.name, k.dtype, k.dims) for k in kernels} == {
        (architecture, name, dtype, each)
        for architecture in ("sm_80", "sm_90", "sm_100")
        for name in ("forward", "backward", "fused")
        for dtype in ("bf16", "fp16")
        for each in dims
    }
    assert (BUILD / "libdcp_nccl.so").exists() or not list(Path(NVCC).parents[1].glob("include/nccl.h"))


@needs_nvcc
def test_the_hot_loops_are_on_tensor_cores(kernels):
    for k in kernels:
        if (k.name, k.dims) == ("fused", (192, 128)):  # its product for dQ is a short loop inside the main one
            assert k.loops[0]["LDSM"], k
            assert k.loops[0]["RED"] + k.loops[0]["REDG"], k
            continue
        assert len(k.loops) == len(gpu_code.LOOPS[k.name]) + (k.name != "forward" and k.dims == (256, 256)), k
        assert all(loop["HMMA"] >= 64 and loop["LDSM"] and loop["LDGSTS"] and loop["BAR"] for loop in k.loops), k


@needs_nvcc
def test_the_fused_backward_has_five_products_where_the_repeatable_has_seven(kernels):
    loops = {k.name: k.loops for k in kernels if k.dims == (128, 128)}
    products = {name: sum(loop["HMMA"] for loop in each) for name, each in loops.items()}
    assert 7 * products["fused"] == 5 * products["backward"]
    assert {k.name for k in kernels for loop in k.loops if loop["RED"] or loop["REDG"]} == {"fused"}


@needs_nvcc
def test_no_kernel_spills_a_register(kernels):
    assert [k for k in kernels if k.stack_bytes] == []


def test_pieces_fill_a_gpu_that_whole_items_leave_idle():
    words = [ROOT / "build-emulated/launch_fill", "8", "8", "2", "causal", "20000", "8000", "4000"]
    for line in subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines():
        even, whole, pieces = map(float, line.split()[:3])
        assert even < pieces < min(whole, 1.3 * even)


@needs_nvcc
def test_every_kernel_fits_every_gpu(kernels):
    assert all(k.blocks(k.architecture) >= 1 and k.blocks("sm_86") >= 1 for k in kernels)


@needs_nvcc
def test_fragments_and_instructions_agree_with_cute(tmp_path):
    cute = Path(sysconfig.get_path("purelib"), "cutlass_library/source/include")
    words = [NVCC, "-std=c++17", "-arch=sm_80", "-w", *(f"-I{x}" for x in (cute, ROOT / "include", ROOT / "src"))]
    words += [f"-L{Path(NVCC).resolve().parents[1] / 'lib'}", ROOT / "tests/emulated/against_cute.cu"]
    subprocess.run([*words, "-o", tmp_path / "a"], check=True)
    assert (
        subprocess.run([tmp_path / "a"], capture_output=True, text=True, check=True).stdout
        == "0 of 1536 places differ\n"
    )
    code = {name: gpu_code.code_of(text) for _, name, text in gpu_code.dump(tmp_path / "a", "-sass")}
    names = [name.removeprefix("ours_") for name in code if name.startswith("ours_")]
    assert len(names) == 6
    for name in names:
        assert code[f"ours_{name}"] == code[f"theirs_{name}"], name
        assert any(re.search("HMMA|LDSM|F2FP", line) for line in code[f"ours_{name}"])


def test_without_a_gpu_the_cpu_runs_and_cuda_says_why_not(dcp):
    assert "match the fp64 reference" in dcp("run", "--lengths", 40, env=HIDDEN).stdout
    for words in (["run", "--lengths", 40], ["selftest"], ["calibrate"]):
        message = dcp.refuses(*words, "--backend", "cuda", env=HIDDEN)
        assert re.search("no NVIDIA driver|no GPU was found" if NVCC else "CUDA is not available", message)
    assert "needs --backend cuda" in dcp.refuses("run", "--lengths", 40, "--transport", "nccl")


def test_the_shipped_libraries_have_no_double_in_them():
    assert not [path for path in BUILD.glob("libdcp*.so") if b"emulated" in path.read_bytes()]


@pytest.fixture
def emulated(tmp_path):
    return Command(tmp_path, build=ROOT / "build-emulated")


SMALL = ["--backend", "cuda", "--lengths", "150,0,31", "--heads", 4, "--head-dim", 32, "--device-tflops", 1e-3]


@pytest.mark.parametrize("transport", ["nccl", "threads"])
def test_every_strategy_runs_on_emulated_gpus(emulated, transport):
    flags = ["--nodes", 2, "--devices-per-node", 2, "--strategy", "all", "--block-size", 32, "--transport", transport]
    results = emulated.json("run", *SMALL, *flags)
    assert len(results) == 10
    assert all(0 < r["max_error"] < 2e-2 and r["compute_seconds"] + r["overlapped_seconds"] > 0 for r in results)


def test_emulated_gpus_talk_over_mpi(emulated):
    printed = emulated.on_ranks(2)("run", *SMALL, "--transport", "mpi").stdout
    assert "match the fp64 reference" in printed
    assert "(cuda: emulated on the host), with 2 devices over mpi" in printed


def test_the_order_of_threads_changes_no_bit(emulated, tmp_path):
    for seed in "123":
        emulated("run", *SMALL, "--devices", 3, "--outputs", seed, env={**os.environ, "DCP_EMULATED_SEED": seed})
    for name in ("o", "lse", "dq", "dk", "dv"):
        assert len({(tmp_path / seed / f"{name}.npy").read_bytes() for seed in "123"}) == 1


def test_devices_share_gpus_but_not_over_nccl(emulated):
    two = {**os.environ, "DCP_EMULATED_GPUS": "2"}
    assert "3 devices over threads" in emulated("run", *SMALL, "--devices", 3, env=two).stdout
    assert "a GPU for each" in emulated.refuses("run", *SMALL, "--devices", 3, "--transport", "nccl", env=two)
    assert "has no fp32" in emulated.refuses("run", *SMALL, "--dtype", "fp32")


def test_selftest_checks_and_measures(dcp, emulated):
    for command, flags, cases in (
        (dcp, [], 11),
        (dcp.on_ranks(2), [], 11),
        (emulated, ["--backend", "cuda", "--devices", 2], 10),
    ):
        printed = command("selftest", *flags).stdout
        assert printed.count(" ok\n") == cases
        assert re.search(r"TFLOP/s forward.*\nLinks inside a node", printed)


def test_selftest_fails_on_wrong_results(dcp):
    done = dcp("selftest", status=1, env={**os.environ, "LD_PRELOAD": str(BUILD / "libspoil.so"), "SPOIL": "dk"})
    assert "WRONG in dk" in done.stdout
