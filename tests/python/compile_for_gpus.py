"""Compiles, with no GPU, what a pass launches on one: FlashAttention-4's real kernels, and the row operations.

usage: compile_for_gpus.py ARCHITECTURE [all, or numbers of cases]
"""

import os
import site
import sys

ARCHITECTURE = int(sys.argv[1])
os.environ.update(FLASH_ATTENTION_ARCH=f"sm_{ARCHITECTURE}", CUTE_DSL_ARCH=f"sm_{ARCHITECTURE}a")
os.environ.update(FLASH_ATTENTION_NUM_SMS="132")
# scripts/setup.sh keeps the package apart, since transformers and Megatron would take it for one that can run.
site.addsitedir(os.path.join(sys.prefix, "flash-attn-4"))


def flash_attention(head_dim=128, value_dim=128, window=(-1, 0), softcap=0.0, dlse=False, deterministic=False):
    """On some heads of larger tensors, as in a pass."""
    import torch
    from dcp_attn._kernels import base, flash_attn, varlen
    from torch._subclasses.fake_tensor import FakeTensorMode

    base.Needs.major, torch.cuda.current_device = ARCHITECTURE // 10, lambda: 0
    kernel = flash_attn.FlashAttention4()
    needs = base.Needs(None, torch.bfloat16, head_dim, value_dim, 4, "window", bool(softcap), dlse, deterministic)
    assert not kernel.lacks(needs)
    head_dim, value_dim = kernel.padded(needs)
    flash_attn._module("flash_attn.cute.interface")
    torch.use_deterministic_algorithms(deterministic)
    with FakeTensorMode():

        def tensor(tokens, heads, width):
            whole = torch.empty(tokens, 2 * heads, width, dtype=torch.bfloat16, device="cuda")
            return whole.as_strided((tokens, heads, width), whole.stride())

        q, k, v, o = (
            tensor(*each)
            for each in ((900, 8, head_dim), (1500, 2, head_dim), (1500, 2, value_dim), (900, 8, value_dim))
        )
        starts = torch.empty(3, dtype=torch.int32, device="cuda")
        settings = varlen.Sequences(None, (starts, starts), (600, 1000), window), base.Scores(0.1, softcap)
        found, lse = kernel.forward(q, k, v, (o, None), *settings)
        assert (found is o, lse.shape) == (True, (8, 900))
        kernel.backward(varlen.Saved(o, q, k, v, o, lse), (q, k, v), *settings, lse if dlse else None)


def row_operations(head_dim):
    import torch
    import triton
    from dcp_attn._kernels import base, triton_rows
    from triton.backends.compiler import GPUTarget

    fixed = triton_rows.constants(base.Needs(None, torch.bfloat16, head_dim, head_dim, 4, "causal"))
    types = {"ops": "*i64", "parts": "*i64", "first_blocks": "*i32", "buffers": "*i64", "first": "i32", "count": "i32"}
    source = triton.compiler.ASTSource(triton_rows.row_operations, types | dict.fromkeys(fixed, "constexpr"), fixed)
    ptx = triton.compile(source, GPUTarget("cuda", ARCHITECTURE, 32)).asm["ptx"]
    assert not fixed["ALIGNED"] or "ld.global.v4" in ptx, "aligned rows must be loaded 16 bytes at a time"


CASES = [(flash_attention, {"dlse": True}), (row_operations, {"head_dim": 128})]
if sys.argv[2:]:
    CASES += [(row_operations, {"head_dim": 36})]
    CASES += [(flash_attention, {"window": each}) for each in ((-1, -1), (200, 0), (200, -1), (200, 30))]
    CASES += [
        (flash_attention, {"head_dim": d, "value_dim": dv}) for d, dv in ((64, 64), (80, 80), (192, 128), (256, 256))
    ]
    CASES += [(flash_attention, {"softcap": 30.0, "window": (200, 0)}), (flash_attention, {"deterministic": True})]
    CASES += [(flash_attention, {"head_dim": 256, "value_dim": 256, "softcap": 30.0, "window": (200, 0), "dlse": True})]
for function, options in CASES if sys.argv[2:] in ([], ["all"]) else (CASES[int(i)] for i in sys.argv[2:]):
    function(**options)
    print(f"compiled for sm_{ARCHITECTURE}:", function.__name__, options, flush=True)
