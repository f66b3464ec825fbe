"""What nvcc made of the CUDA kernels, and how well their launches fill an H100. It needs no GPU.

Registers and instructions are counted in the compiled code. Times of launches are modelled.
"""

import os
import re
import subprocess
import sysconfig
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from common import BUILD, lengths, output_of, pack, parser, table

# Bytes of shared memory in a multiprocessor. A block costs 1 KiB more than it asks for. sm_86 runs sm_80's code.
SHARED_BYTES = {"sm_80": 164 << 10, "sm_86": 100 << 10, "sm_90": 228 << 10, "sm_100": 228 << 10}
REGISTERS, THREADS = 65536, 128
KINDS: dict[str, tuple[str, ...]] = {"mma": ("HMMA",), "ldmatrix": ("LDSM",), "cp.async": ("LDGSTS",), "exp": ("MUFU",)}
KINDS |= {"atomic": ("RED", "REDG"), "fp32": ("FADD", "FMUL", "FFMA", "FMNMX", "FMNMX3", "F2FP", "FSEL", "FSETP")}
LOOPS = {"forward": [""], "backward": ["(dQ)", "(dK, dV)"], "fused": [""]}  # by kernel, at dimension 128

Code = list[str]  # an instruction every 16 bytes


@dataclass
class Kernel:
    architecture: str
    name: str
    dtype: str
    dims: tuple[int, int]
    registers: int
    stack_bytes: int  # where spills go
    shared_bytes: int
    loops: list[Counter[str]] = field(default_factory=list)

    def blocks(self, architecture: str) -> int:
        """That fit in a multiprocessor at once. Registers are handed out in eights."""
        return min(
            REGISTERS // (THREADS * -(-self.registers // 8) * 8),
            SHARED_BYTES[architecture] // (self.shared_bytes + 1024),
        )


def dump(path: Path, flag: str) -> Iterator[tuple[str, str, str]]:
    """The architecture, name and text of each function. cuobjdump and nvdisasm come from NVIDIA's wheels."""
    tools = Path(sysconfig.get_path("purelib"), "nvidia/cu13/bin")
    env = {**os.environ, "PATH": f"{tools}:{os.environ['PATH']}"}
    text = subprocess.run(["cuobjdump", flag, path], env=env, capture_output=True, text=True, check=True).stdout
    sections = re.split(r"^arch = (\w+)$", text, flags=re.MULTILINE)
    for architecture, section in zip(sections[1::2], sections[2::2], strict=True):
        functions = re.split(r"Function (?:: )?(\w+)", section)
        for name, body in zip(functions[1::2], functions[2::2], strict=True):
            yield architecture, name, body


def code_of(text: str) -> Code:
    return [" ".join(line.split()) for line in re.findall(r"/\*[0-9a-f]{4,}\*/\s+(.*?)\s*;", text)]


def opcode(instruction: str) -> str:
    return re.sub(r"^@\S+ ", "", instruction).split()[0].split(".")[0]


def target(instruction: str) -> int | None:
    return int(instruction.split("0x")[-1], 16) // 16 if opcode(instruction) == "BRA" else None


def hot_path(code: Code, first: int, last: int) -> Counter[str]:
    """The shortest way round a loop that does all its products and copies: no mask, soft cap or unaligned rows."""
    best: dict[int, tuple[int, int, tuple[str, ...]]] = {first: (0, 0, ())}
    for at in range(first, last):
        if at not in best:
            continue
        work, length, path = best.pop(at)
        name, to = opcode(code[at]), target(code[at])
        step = work - (name in ("HMMA", "LDGSTS", *KINDS["atomic"])), length + 1, (*path, name)
        always_leaves = re.fullmatch(r"BRA 0x\w+|EXIT", code[at])
        for after in [*([to] if to and to > at else []), *([] if always_leaves else [at + 1])]:
            best[after] = min(best.get(after, step), step)
    return Counter(best[last][2]) if last in best else Counter()


def hot_loops(code: Code) -> list[Counter[str]]:
    ends = {to: at for at, line in enumerate(code) if (to := target(line)) is not None and to < at}
    loops = [hot_path(code, first, last) for first, last in ends.items()]
    return sorted((loop for loop in loops if loop["HMMA"]), key=lambda loop: loop["HMMA"])


def attention_kernels() -> list[Kernel]:
    library, found = BUILD / "libdcp_cuda.so", {}
    shapes = [line.split() for line in output_of(BUILD / "kernel_shapes").splitlines()]
    shared = {tuple(words[:3]): int(words[3]) for words in shapes}
    for architecture, symbol, text in dump(library, "-res-usage"):
        if named := re.search(r"dcp_([a-z]+)_kernelILi(\d)ELi(\d+)ELi(\d+)E", symbol):
            name, dtype, d, dv = named.groups()
            registers, stack = (int(text.split(f"{key}:")[1].split()[0]) for key in ("REG", "STACK"))
            dtype = "bf16" if dtype == "1" else "fp16"
            found[architecture, symbol] = Kernel(
                architecture, name, dtype, (int(d), int(dv)), registers, stack, shared[name, d, dv]
            )
    for architecture, symbol, text in dump(library, "-sass"):
        if (architecture, symbol) in found:
            found[architecture, symbol].loops = hot_loops(code_of(text))
    return sorted(found.values(), key=lambda k: (list(LOOPS).index(k.name), k.dims, int(k.architecture[3:])))


def launch_fill(data: Path | None) -> Iterator[list[object]]:
    """Sums over four causal batches, planned by `auto`."""
    sizes = lengths(data, "ldc_pretrain")
    for heads, devices, tokens in (((8, 2), 8, 32768), ((8, 2), 8, 131072), ((8, 2), 32, 131072), ((32, 8), 8, 131072)):
        runs = [output_of(BUILD / "launch_fill", devices, *heads, "causal", *batch) for batch in pack(sizes, tokens, 4)]
        cells = []
        for lines in zip(*map(str.splitlines, runs), strict=True):
            even, *times, _ = map(sum, zip(*(map(float, line.split()) for line in lines), strict=True))
            whole, pieces, fast_whole, fast_pieces = (f"{time / even:.2f}" for time in times)
            cells += [f"{fast_whole} to {whole}", f"{fast_pieces} to {pieces}"]
        yield [f"{heads[0]}/{heads[1]} heads, {tokens:,} tokens, {devices} GPUs", *cells]


def main() -> None:
    given = parser(__doc__).parse_args()
    if not (BUILD / "libdcp_cuda.so").exists():
        return print("This build has no CUDA kernels, since there is no nvcc.")
    kernels = [k for k in attention_kernels() if k.dtype == "bf16"]
    rows = []
    for first in (k for k in kernels if k.architecture == kernels[0].architecture):
        same = {k.architecture: k for k in kernels if (k.name, k.dims) == (first.name, first.dims)}
        columns = [" / ".join(str(getattr(k, key)) for k in same.values()) for key in ("registers", "stack_bytes")]
        blocks = " / ".join(str(same.get(name, first).blocks(name)) for name in SHARED_BYTES)
        rows.append([f"{first.name}, {first.dims[0]}/{first.dims[1]}", *columns, first.shared_bytes / 1024, blocks])
    header = ["Kernel", "Registers", "Spilled bytes", "Shared KiB", "Blocks at once"]
    table(f"For {' / '.join(same)}; blocks for {' / '.join(SHARED_BYTES)}:", header, rows)
    loops = [
        [
            f"{k.name} {role}".strip(),
            k.architecture,
            *(sum(loop[o] for o in names) for names in KINDS.values()),
            loop.total(),
        ]
        for k in kernels
        if k.dims == (128, 128)
        for role, loop in zip(LOOPS[k.name], k.loops, strict=True)
    ]
    table("A warp's instructions in one turn of a hot loop, at dimension 128:", ["Loop", "For", *KINDS, "All"], loops)
    header = ["Case", *(f"{name}, {form}" for name in LOOPS for form in ("whole", "split"))]
    table("Modelled time of the launches, over that of their work spread evenly:", header, launch_fill(given.data))


if __name__ == "__main__":
    main()
