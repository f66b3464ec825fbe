"""Seeds the fuzzers and runs them. The inputs in found/ once broke something, and are tried first.

usage: run.py BUILD_FOLDER SECONDS_EACH [TARGET...]. With 0 seconds it makes a fixed, short run.
"""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
LENGTHS = [
    "# a comment\n4096\n\n512.0\r\n7e1\n",
    'Report\n\nid;"seq len";n\n1;"4096";3\n2;17;4\nTotal;4113;7\n',
    ",n,length\n0,5,6\n1,7,8\n",
    "a\tnum_tokens\nx\t5\n",
    '[3, {"length": 4}, "5", [1, 2]]',
    '{"input_ids": [1, 2, 3]}\n{"length": 9, "n": 4}\n',
    '{"sequences": [9, {"length": 70, "mask": "window:size=8"}, {"length": 5, "slices": [[0, 5, 0, 5, null, 0]]}]}\n',
]
MASKS = ["causal", "full", "window:size=5", "lambda:sink_tokens=2,window=7", "prefix_lm:prefix=9", "chunked:size=4"]
MASKS += ["causal_blockwise:block_tokens=4,sink_blocks=1,window_blocks=2,test_blocks=1"]
MASKS += ["shared_question:answers=3,question_percent=30"]


def arrays():
    for dtype, shape in (("<f4", (2, 2, 3)), (">i8", (5,)), ("<f2", (3, 1)), ("u1", (4,)), ("<f8", ())):
        data = io.BytesIO()
        np.save(data, np.ones(shape, dtype, order="F"))
        yield data.getvalue()


def plans(build):
    for index, strategy in enumerate(("auto", "auto", "zigzag", "ulysses", "hypergraph", "allgather")):
        words = [build / "dcp", "plan", "--lengths", "19,3", "--heads", 2, "--kv-heads", 1, "--head-dim", 4, "--json"]
        words += ["--devices", (1, 2, 2, 2, 3, 3)[index], "--devices-per-node", 2, "--device-tflops", 1e-8]
        words += ["--strategy", strategy, "--block-size", 8, "--save", build / "seed.dcp"]
        subprocess.run([str(word) for word in words], check=True, stdout=subprocess.DEVNULL)
        yield (build / "seed.dcp").read_bytes()


def seeds(target, build):
    if target == "lengths":
        return [*(text.encode() for text in LENGTHS), *arrays()]
    if target == "masks":
        return [
            *(b"\x28\0" + name.encode() for name in MASKS),
            bytes([20, 0, 0, 0, 9, 0, 9, 128, 0, 4, 20, 2, 12, 253, 3]),
        ]
    if target == "profile":
        return [(HERE.parent / "data/profile-v1.json").read_bytes(), b'{"overlap_share": 1}']
    return list(arrays() if target == "npy" else plans(build))


def main():
    build, seconds = Path(sys.argv[1]).resolve(), int(sys.argv[2])
    for target in sys.argv[3:] or ("lengths", "masks", "profile", "npy", "plans"):
        corpus = build / "corpus" / target
        corpus.mkdir(parents=True, exist_ok=True)
        for index, seed in enumerate(seeds(target, build)):
            (corpus / f"seed{index}").write_bytes(seed)
        flags = [f"-max_total_time={seconds}"] if seconds else ["-runs=3000", "-seed=1"]
        flags += ["-timeout=20", "-use_value_profile=1", f"-artifact_prefix={build}/{target}-"]
        found = [path for path in [HERE / "found" / target] if path.exists()]
        done = subprocess.run([build / f"fuzz_{target}", *flags, corpus, *found], capture_output=True, check=False)
        lines = done.stderr.decode(errors="replace").splitlines()
        print(f"{target}:", *(lines[-40:] if done.returncode else lines[-1:]), sep="\n", flush=True)
        if done.returncode:
            raise SystemExit(1)


if __name__ == "__main__":
    main()
