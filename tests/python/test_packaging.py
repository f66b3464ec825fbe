"""The package installs from each kind of source, and trains outside the checkout."""

import os
import subprocess
import sys

import pytest
from conftest import ROOT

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
    subprocess.run([sys.executable, *map(str, words)], check=True, **more)


def install_and_train(source, folder):
    run("-m", "pip", "install", "-q", "--no-deps", "--target", folder / "site", source)
    run("-c", TRAIN, folder, cwd=folder, env={**os.environ, "PYTHONPATH": str(folder / "site")})


def test_a_wheel_made_from_the_sdist(tmp_path):
    run("-m", "build", "--outdir", tmp_path, ROOT, stdout=subprocess.DEVNULL)
    (wheel,) = tmp_path.glob("dcp_attn-*-py3-none-*.whl")
    install_and_train(wheel, tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_a_git_url(tmp_path):
    install_and_train(f"git+{ROOT.as_uri()}", tmp_path)
