"""Installs a wheel in a new environment with no compiler on its path, and runs the command and the quick start there.

usage: check_wheel.py WHEEL

The environment borrows PyTorch and transformers from the Python that runs this script, to save downloading them.
"""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check(wheel: Path, folder: Path) -> None:
    venv.create(folder, symlinks=True)
    python = folder / "bin/python"
    pip = sys.executable, "-m", "pip", "--python", str(python), "--disable-pip-version-check"
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "LD_LIBRARY_PATH")}
    subprocess.run([*pip, "install", "-q", "--no-deps", wheel], env=environment, check=True)
    (site,) = folder.glob("lib/python*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    environment["PATH"] = str(python.parent)

    def expect(what: str, text: str, *words: object) -> None:
        done = subprocess.run(list(map(str, words)), cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode or text not in done.stdout:
            sys.exit(f"{wheel.name}: {what} failed: expected {text!r}, and got:\n{done.stdout}{done.stderr}")
        print(f"{wheel.name}: {what} works")

    lengths, config = ROOT / "examples/lengths.txt", ROOT / "examples/llama-8b.json"
    page = (ROOT / "docs/quick-start.md").read_text()
    quick_start = "".join(re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL))
    expect("import", str(site), python, "-c", "import dcp_attn; print(dcp_attn._native.library._name)")
    expect("dcp run", "match the fp64 reference", "dcp", "run", "--lengths", "700,90", "--devices", 2)
    expect("dcp estimate", "as fast as plain FSDP", "dcp", "estimate", "--model", config, lengths)
    expect("the quick start", "tokens computed", python, "-c", quick_start)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as temporary:
        check(Path(sys.argv[1]).resolve(), Path(temporary).resolve())
