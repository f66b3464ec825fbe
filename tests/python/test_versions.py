"""The oldest versions that the package claims are those that `scripts/test.sh oldest` runs on."""

import importlib
import os

import pytest
import tomllib
from conftest import ROOT
from packaging.version import Version

EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]


@pytest.mark.oldest
@pytest.mark.parametrize("claim", sorted({*EXTRAS["hf"], *EXTRAS["trl"]}))
def test_a_claimed_version_is_tested(claim):
    name, oldest = claim.split(">=")
    found = Version(importlib.import_module(name).__version__)
    assert found == Version(oldest) if "DCP_OLDEST" in os.environ else found > Version(oldest)
