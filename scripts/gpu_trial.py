"""Builds DCP, tests it on this machine's GPU and times it, in under 8 minutes, and writes one file of results.

It needs Python with PyTorch, transformers, Accelerate and pytest, CMake and a C compiler; and nvcc for DCP's own
kernels. It installs nothing, and needs no network and no root. A step that fails or hangs does not stop the others.
Without a GPU it runs small forms of the steps on the CPU.
"""

import argparse
import importlib.util
import os
import re
import resource
import shutil
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

from trial_steps import Step, Trial

ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / "build-trial"
PYTHON = sys.executable
TOTAL_SECONDS = 460
TRAIN = [PYTHON, "scripts/trial_training.py"]
ONE_GPU = {"CUDA_VISIBLE_DEVICES": os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]}
CORES = len(os.sched_getaffinity(0))

DESCRIBE = """
import importlib.metadata as m, sys, torch
print("Python", sys.version)
names = "torch", "triton", "transformers", "accelerate", "flash", "nvidia-cudnn", "nvidia-nccl"
print(*sorted(f"{d.name} {d.version}" for d in m.distributions() if str(d.name).startswith(names)), sep="\\n")
for i in range(torch.cuda.device_count()):
    print("GPU", i, "sm_%d%d" % torch.cuda.get_device_capability(i), torch.cuda.get_device_properties(i))
"""


@dataclass
class Machine:
    gpus: int
    architecture: str  # as "90"
    build: Path = FOLDER / "cpu"
    not_built: str = ""  # the reason, if there is no libdcp
    no_kernels: str = ""  # the reason, if DCP's CUDA kernels cannot run

    @property
    def device(self) -> str:
        return "cuda" if self.gpus else "cpu"


def set_environment() -> None:
    """Nothing may wait for a network, a host's name or a terminal, or write outside the trial's folder."""
    os.chdir(ROOT)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the running steps are ended and written down
    for name, folders in {
        "PATH": [
            os.environ.get("PATH"),
            Path(PYTHON).parent,
            Path(os.environ.get("CUDA_HOME", "/usr/local/cuda"), "bin"),
        ],
        "PYTHONPATH": [FOLDER / "site", os.environ.get("PYTHONPATH")],
    }.items():
        os.environ[name] = os.pathsep.join(str(folder) for folder in folders if folder)
    os.environ.update(PYTHONUNBUFFERED="1", PYTHONFAULTHANDLER="1", HF_HUB_OFFLINE="1", NCCL_DEBUG="WARN")
    os.environ.update(GLOO_SOCKET_IFNAME="lo", NCCL_SOCKET_IFNAME="lo", OMP_NUM_THREADS=str(min(4, CORES // 4 or 1)))
    os.environ.update(TRITON_CACHE_DIR=str(FOLDER / "triton"), TORCHINDUCTOR_CACHE_DIR=str(FOLDER / "inductor"))


def look_at_machine(trial: Trial, architecture: str | None) -> Machine:
    software = Step("PyTorch and the GPUs", [PYTHON, "-c", DESCRIBE], 60)
    query = ["nvidia-smi", "--query-gpu=compute_cap,name,driver_version,memory.total", "--format=csv,noheader"]
    driver = Step("driver", query, 20, skip="" if shutil.which("nvidia-smi") else "there is no nvidia-smi")
    trial.run(software, driver)
    # If PyTorch sees no GPU and the driver does, the steps are to fail on the GPU, and not to pass on the CPU.
    found = re.findall(r"^GPU \d+ sm_(\d+)", software.output, re.MULTILINE)
    found = found or [x.replace(".", "") for x in re.findall(r"^(\d+\.\d),", driver.output, re.MULTILINE)]
    return Machine(len(found) or bool(architecture), architecture or "".join(found[:1]))


def nccl_of_pytorch() -> list[str]:
    """PyTorch's wheels bring NCCL with its header, under a name that CMake does not look for."""
    spec = importlib.util.find_spec("nvidia")
    for folder in spec.submodule_search_locations or [] if spec else []:
        include, library = Path(folder, "nccl/include"), Path(folder, "nccl/lib/libnccl.so.2")
        if library.exists() and (include / "nccl.h").exists():
            return [f"-DDCP_NCCL_INCLUDE={include}", f"-DDCP_NCCL_LIBRARY={library}"]
    return []


def cmake(trial: Trial, name: str, folder: Path, options: list[str], targets: list[str]) -> bool:
    """The command and the unit tests are left out, since they need libraries that the machine may lack."""
    options = ["-DDCP_COMMAND=OFF", "-DDCP_MPI=OFF", *options]
    compile_all = ["cmake", "--build", folder, "--parallel", CORES, "--target", *targets]
    return trial.run(Step(f"configure {name}", ["cmake", "-S", ROOT, "-B", folder, *options], 60)) and trial.run(
        Step(f"build {name}", compile_all, 100 if CORES >= 8 else 300)
    )


def build(trial: Trial, m: Machine) -> None:
    """If DCP's CUDA kernels do not build, PyTorch's can still be tried."""
    m.no_kernels = "there is no GPU" if not m.gpus else "" if shutil.which("nvcc") else "there is no nvcc"
    if not m.no_kernels:
        options = ["-DDCP_TESTS=ON", "-DDCP_UNIT_TESTS=OFF", f"-DDCP_CUDA_ARCHITECTURES={m.architecture}-real"]
        if cmake(trial, "with CUDA", FOLDER / "cuda", [*options, *nccl_of_pytorch()], ["gpu_check", "dcp"]):
            m.build = FOLDER / "cuda"
        else:
            m.no_kernels = "the CUDA kernels did not build"
    if m.no_kernels and not cmake(trial, "without CUDA", m.build, ["-DDCP_CUDA=OFF"], ["dcp"]):
        m.not_built = "the library did not build"
    package = FOLDER / "site/dcp_attn"
    shutil.rmtree(package, ignore_errors=True)
    shutil.copytree(ROOT / "python/dcp_attn", package, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for library in m.build.glob("libdcp*.so"):
        shutil.copy(library, package)


def kernel_checks(m: Machine) -> list[Step]:
    check = m.build / "gpu_check"
    no_nccl = m.no_kernels or ("" if (m.build / "libdcp_nccl.so").exists() else "NCCL was not found")
    no_sanitizer = m.no_kernels or ("" if shutil.which("compute-sanitizer") else "there is no compute-sanitizer")
    sanitizer = ["compute-sanitizer", "--error-exitcode", 1, "--print-limit", 10, "--tool"]
    return [
        Step("DCP's kernels against fp64", [check, "long", "random", "deltas"], 90, skip=m.no_kernels),
        Step("DCP's NCCL transport", [check, "nccl"], 60, skip=no_nccl),
        Step("DCP's kernels under memcheck", [*sanitizer, "memcheck", check, "long"], 90, skip=no_sanitizer),
        Step("DCP's kernels under racecheck", [*sanitizer, "racecheck", check, "deltas"], 90, skip=no_sanitizer),
    ]


def package_checks(m: Machine) -> list[Step]:
    tests = [PYTHON, "-m", "pytest", "-v", "-rs", "--tb=short", "-p", "no:cacheprovider", "tests/python/test_device.py"]
    check = [PYTHON, "-m", "dcp_attn.check", "--device", m.device]
    if not m.gpus:
        return [
            Step("tests on CPU tensors", [*tests, "-k", "one_device"], 120),
            Step("two ranks", [*check, "--lengths", "150,40,7"], 120, ranks=2),
        ]
    # After a fault in one kernel, all later CUDA calls of that process fail.
    parts = {"DCP's kernels": "native", "cuDNN": "cudnn", "the rest": "not native and not cudnn"}
    return [
        *(Step(f"tests on CUDA tensors: {name}", [*tests, "-k", words], 120) for name, words in parts.items()),
        Step("two ranks on one GPU, by way of the host", check, 120, ONE_GPU, ranks=2),
        Step("two ranks on one GPU, over NCCL", [*check, "--nccl"], 120, ONE_GPU, ranks=2),
        Step("three ranks on DCP's kernels", [*check, "--backend", "native"], 120, ONE_GPU, 3, m.no_kernels),
        Step("a rank on each GPU", check, 120, ranks=m.gpus, skip="" if m.gpus > 1 else "there is one GPU"),
        Step("the training example", [PYTHON, "examples/train.py"], 120, ranks=m.gpus),
    ]


def training_checks(m: Machine) -> list[Step]:
    check, fsdp = [*TRAIN, "check"], [*TRAIN, "check", "--fsdp"]
    if not m.gpus:
        return [
            Step("training on one rank, checked and timed", [*check, "time"], 300),
            Step("training on two ranks, DDP", check, 300, ranks=2),
            Step("training on two ranks, FSDP2", fsdp, 300, ranks=2),
        ]
    steps = [Step("training on one rank", check, 150, ONE_GPU)]
    if m.gpus > 1:
        return [
            *steps,
            Step("training with a rank on each GPU, DDP", check, 150, ranks=m.gpus),
            Step("training with a rank on each GPU, FSDP2", fsdp, 150, ranks=m.gpus),
        ]
    # NCCL takes two ranks on one GPU if each claims a host of its own.
    shared = ONE_GPU | {"LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1"}
    apart = shared | {"NCCL_HOSTID": "dcp-rank-{rank}"}
    return [
        *steps,
        Step("training on two ranks, DDP by way of the host", [*check, "--gloo"], 150, shared, ranks=2),
        Step("training on two ranks, DDP over NCCL", check, 150, apart, ranks=2),
        Step("training on two ranks, FSDP2 over NCCL", fsdp, 150, apart, ranks=2),
    ]


def benchmarks(m: Machine) -> list[Step]:
    script = [PYTHON, "bench/attention_kernels.py", "--device", m.device]
    if not m.gpus:
        return [Step("speed of each back end", [*script, "--quick"], 120)]
    limits, alone = {"causal": 70, "window": 70, "sparse": 110}, "" if m.gpus > 1 else "there is one GPU"
    return [
        Step("overhead in training, on one rank", [*TRAIN, "time"], 90, ONE_GPU),
        Step("overhead in training, with a rank on each GPU", [*TRAIN, "time", "--fsdp"], 90, ranks=m.gpus, skip=alone),
        *(Step(f"speed of each back end, {x}", [*script, "--masks", x], limit) for x, limit in limits.items()),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=FOLDER / "results.md", help="default: build-trial/results.md")
    parser.add_argument("--only", default="", metavar="WORDS", help="after building, run steps with this in their name")
    parser.add_argument("--architecture", metavar="90", help="take it that there is such a GPU, even if none is found")
    given = parser.parse_args()
    trial = Trial(given.output.resolve(), TOTAL_SECONDS)
    for folder in (FOLDER, trial.path.parent):
        folder.mkdir(parents=True, exist_ok=True)
    set_environment()
    machine = look_at_machine(trial, given.architecture)
    build(trial, machine)
    # The checks share the GPU, and each benchmark has it alone.
    checks = kernel_checks(machine) + package_checks(machine) + training_checks(machine)
    groups = [checks, *([step] for step in benchmarks(machine))]
    groups = [[step for step in group if given.only in step.name] for group in groups]
    if not any(groups):
        parser.error(f"no step has {given.only!r} in its name")
    for group in groups:
        for step in group:
            step.skip = step.skip or machine.not_built
        trial.run(*group)
    for step in trial.failed():
        print(f"\n== {step.name}: {step.outcome}\n{step.output[-1000:]}")
    print(f"\n{len(trial.failed())} steps failed. The results are in {trial.path}")
    raise SystemExit(bool(trial.failed()))


if __name__ == "__main__":
    main()
