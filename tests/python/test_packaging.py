"""The package installs from each kind of source, and trains outside the checkout."""

import ctypes
import os
import re
import shutil
import subprocess
import sys

import pytest
from conftest import ROOT
from dcp_attn import _native

TRAIN = """
import sys, torch, dcp_attn
assert dcp_attn.__file__.startswith(sys.argv[1])
x = torch.randn(40, 2, 8, requires_grad=True)
plan = dcp_attn.plan([40], heads=2, head_dim=8, dtype=torch.float32)
losses = []
for _ in range(5):
    losses.append(dcp_attn.attention(x, x, x, plan).square().mean())
    x = x - 30 * torch.autograd.grad(losses[-1], x)[0]
assert losses[-1] < losses[0]
"""


def run(*words, **more):
    """As with only a C compiler, and without optimising. The package under test has CUDA, if there is nvcc."""
    path = f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}"
    more["env"] = {**more.get("env", os.environ), "DCP_CUDA": "OFF", "SKBUILD_CMAKE_BUILD_TYPE": "None", "PATH": path}
    subprocess.run([sys.executable, *map(str, words)], check=True, **more)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="there is no nvcc")
def test_with_nvcc_the_wheel_has_the_cuda_kernels():
    assert _native.HAS_CUDA
    try:
        _native.call("dcp_cuda_gpus", ctypes.byref(ctypes.c_int32()))
    except ValueError as error:
        message = str(error)
    else:
        return
    assert re.search("no NVIDIA driver|no GPU was found", message)


def install_and_train(source, folder):
    run("-m", "pip", "install", "-q", "--no-deps", "--target", folder / "site", source)
    run("-c", TRAIN, folder, cwd=folder, env={**os.environ, "PYTHONPATH": str(folder / "site")})


def test_a_manylinux_wheel_made_from_the_sdist_needs_no_compiler(tmp_path):
    run("-m", "build", "--outdir", tmp_path, ROOT, stdout=subprocess.DEVNULL)
    run("-m", "auditwheel", "repair", "--wheel-dir", tmp_path / "dist", *tmp_path.glob("*.whl"))
    (wheel,) = tmp_path.glob("dist/dcp_attn-*-py3-none-manylinux*.whl")
    install_and_train(wheel, tmp_path)

    def dcp(*words):
        env = {"PATH": str(tmp_path / "site/bin"), "PYTHONPATH": str(tmp_path / "site")}
        return subprocess.check_output(["dcp", *map(str, words)], cwd=tmp_path, env=env, text=True)

    lengths = ROOT / "examples/lengths.txt"
    assert "times as fast as plain FSDP" in dcp("estimate", "--model", ROOT / "examples/llama-8b.json", lengths)
    assert "match the fp64 reference" in dcp("run", lengths, "--batch-tokens", 999, "--batches", 1, "--devices", 2)
    libraries = subprocess.check_output(["ldd", tmp_path / "site/dcp_attn/dcp"], text=True).splitlines()
    of_the_system = {line.split()[0].split(".")[0] for line in libraries if "=>" in line and str(tmp_path) not in line}
    assert of_the_system <= {"libc", "libm", "libpthread", "libdl"}


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_a_git_url(tmp_path):
    install_and_train(f"git+{ROOT.as_uri()}", tmp_path)
