import gc
import threading
from functools import partial
from xml.etree import ElementTree

import dcp_attn
import plain
import pytest
import torch
from dcp_attn import masks
from plain import SHAPE, Block, assert_close
from torch.nn.attention.flex_attention import create_mask
from torch.utils.checkpoint import checkpoint


def tensors(tokens, dtype=torch.float32):
    torch.manual_seed(tokens)
    return [torch.randn(tokens, heads, 8).to(dtype).requires_grad_() for heads in (4, 2, 2)]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.bfloat16, 2e-2), (torch.half, 2.5e-3)])
def test_it_matches_pytorchs_attention(dtype, tolerance):
    inputs = tensors(150, dtype)
    out = dcp_attn.attention(*inputs, dcp_attn.plan([100, 0, 50], **SHAPE | {"dtype": dtype}))
    wide = (x.double().transpose(0, 1) for x in inputs)
    expected = torch.nn.functional.scaled_dot_product_attention(
        *wide, plain.causal([100, 50]), enable_gqa=True
    ).transpose(0, 1)
    weights = torch.randn_like(out)
    assert_close(out, expected, tolerance)
    for pair in zip(
        torch.autograd.grad(out, inputs, weights), torch.autograd.grad(expected, inputs, weights.double()), strict=True
    ):
        assert_close(*pair, tolerance)


def seen_under(mask, length):
    """The mask as a matrix: with equal scores and one-hot values, the output shows which keys count."""
    plan = dcp_attn.plan([length], mask, heads=1, head_dim=1, value_dim=length, dtype=torch.float32)
    zeros = torch.zeros(length, 1, 1)
    return dcp_attn.attention(zeros, zeros, torch.eye(length)[:, None], plan)[:, 0] > 0


def test_masks_are_what_they_say():
    def strided(b, h, q, k):
        return (k <= q) & ((q - k < 3) | (k % 7 == 0))

    random = torch.rand(40, 40, generator=torch.Generator().manual_seed(0)) < 0.3
    tree = plain.causal([9])
    tree[5:, 2:5] = False
    assert seen_under(masks.from_flex(strided), 40).equal(create_mask(strided, 1, 1, 40, 40, "cpu")[0, 0])
    assert seen_under(masks.from_matrix(random), 40).equal(random)
    assert seen_under(masks.from_matrix(random & False), 40).equal(random & False)
    assert seen_under(masks.block_sparse(40, 4, random[:10, :10]), 40).equal(
        random[:10, :10].kron(torch.ones(4, 4, dtype=bool))
    )
    assert seen_under(masks.named("window", size=5), 40).equal(plain.causal([40], 5))
    assert seen_under([[[0, 40, 0, 40, -4, 0]]], 40).equal(plain.causal([40], 5))
    assert seen_under(masks.shared_question(2, [3, 4]), 9).equal(tree)
    assert seen_under(masks.prefix_tree([2, 3, 4], [-1, 0, 0]), 9).equal(tree)
    assert seen_under(masks.blockwise([2, 3, 4], 1, 0, 0), 9).equal(tree)


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"mask": "casual"}, ValueError, "did you mean 'causal'"),
        ({"mask": ["causal"]}, ValueError, "2 sequences and 1 masks"),
        ({"mask": masks.shared_question(2, [3])}, ValueError, "sequence 1 has 7 tokens"),
        ({"mask": ["full", [[0, 8, 0, 7, None, 0]]]}, ValueError, "sequence 1, slice 0"),
        ({"heads": 2**32 + 8}, ValueError, "out of range"),
        ({"kv_heads": 3}, ValueError, "must divide"),
        ({"dtype": torch.float64}, ValueError, "dtype must be"),
        ({"head_dims": 3}, TypeError, "did you mean 'head_dim'"),
        ({"profile": {"memory_gb": 1}}, ValueError, "did you mean 'memory_gbs'"),
        ({"profile": "h200"}, ValueError, "did you mean 'h100'"),
        ({"scratch_bytes": 10}, ValueError, "scratch_bytes allows 10"),
        ({"layers": {"a": 1}}, ValueError, "same keys"),
    ],
)
def test_bad_arguments_say_what_is_wrong(arguments, kind, words):
    with pytest.raises(kind, match=words):
        dcp_attn.plan([5, 7], **arguments)


def test_bad_tensors_say_what_is_wrong():
    plan, (q, k, v) = dcp_attn.plan([9], **SHAPE), tensors(9)
    with pytest.raises(ValueError, match=r"k is \[8, 2, 8\], and the plan needs \[9, 2, 8\]"):
        dcp_attn.attention(q, k[1:], v, plan)
    with pytest.raises(ValueError, match="q must be fp32"):
        dcp_attn.attention(q.double(), k, v, plan)
    with pytest.raises(ValueError, match=r"q must be \[tokens, heads, dim\]"):
        dcp_attn.attention(q[None], k, v, plan)
    with pytest.raises(ValueError, match="no kernels for meta"):
        dcp_attn.attention(q.to("meta"), k, v, plan)


def test_a_plan_prints_a_summary():
    assert "rank 0 holds 12 tokens" in repr(dcp_attn.plan([5, 7]))


def test_autocast_casts_to_the_plans_type():
    inputs, plan = tensors(30), dcp_attn.plan([30], **SHAPE | {"dtype": torch.bfloat16})
    with torch.autocast("cpu", torch.bfloat16):
        out = dcp_attn.attention(*inputs, plan)
    out.sum().backward()
    assert (out.dtype, inputs[0].grad.dtype) == (torch.bfloat16, torch.float32)
    assert_close(out, plain.attention(*inputs, plain.causal([30]))[0], 2e-2)


@pytest.mark.parametrize(("backend", "of_samples"), [("aot_eager", False), ("aot_eager", True), ("inductor", False)])
def test_compiled_code_serves_every_batch(backend, of_samples):
    block = Block()

    def make(lengths):
        samples = [{"input_ids": [1] * length} for length in lengths]
        return dcp_attn.shard_batch(samples, **SHAPE)[1] if of_samples else dcp_attn.plan(lengths, **SHAPE)

    def step(x, plan):
        return block(x, lambda q, k, v: dcp_attn.attention(q, k, v, plan)).square().sum()

    torch.compiler.reset()
    compiled = torch.compile(step, backend=backend, fullgraph=True, dynamic=True)
    for batch, lengths in enumerate(([30, 7], [50], [9, 9, 23])):
        x = torch.randn(sum(lengths), 12, requires_grad=True)
        with torch._dynamo.config.patch(error_on_recompile=batch > 0):
            loss = compiled(x, make(lengths))
        gc.collect()  # only autograd holds the plan now
        expected = (
            block(x, lambda *qkv, lengths=lengths: plain.attention(*qkv, plain.causal(lengths))[0]).square().sum()
        )
        assert_close(*torch.autograd.grad(loss, x), *torch.autograd.grad(expected, x))


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_recomputation_never_takes_another_batchs_plan(reentrant):
    executor, (q, k, v) = dcp_attn.DCPExecutor(), tensors(20)
    kv, plans = torch.stack([k, v], 1).detach(), [dcp_attn.plan(lengths, **SHAPE) for lengths in ([20], [10, 10])]
    expected = torch.autograd.grad(plain.attention(q, k, v, plain.causal([20]))[0].sum(), q)[0]

    def gradient(holder, then_prepared, recomputed=True):
        q.grad = None
        executor.prepare(plans[0])
        attend = partial(dcp_attn.DCPAttn.apply, holder)
        out = checkpoint(attend, q, kv, use_reentrant=reentrant) if recomputed else attend(q, kv)
        executor.prepare(then_prepared)
        out.sum().backward()
        return q.grad

    assert_close(gradient(executor, plans[0]), expected)
    assert_close(gradient(executor, plans[1], recomputed=False), expected)
    assert_close(gradient(plans[0], plans[1]), expected)
    with pytest.raises(ValueError, match="pass the plan itself"):
        gradient(executor, plans[1])


def test_plans_are_freed():
    gc.collect()
    before = len(dcp_attn._attention.runtime._runtimes)
    dcp_attn.attention(*tensors(9), dcp_attn.plan([9], **SHAPE)).sum().backward()
    gc.collect()
    assert len(dcp_attn._attention.runtime._runtimes) == before


def test_strided_inputs_are_not_copied(monkeypatch):
    fused, seen, real = torch.randn(9, 8, 8), [], dcp_attn._native.call
    q, k, v = fused.split([4, 2, 2], 1)

    def spy(name, *arguments):
        if name == "dcp_compute":
            seen.extend(getattr(arguments[2]._obj, field).data for field in "qkvo")
        real(name, *arguments)

    monkeypatch.setattr(dcp_attn._native, "call", spy)
    out = dcp_attn.attention(q, k, v, dcp_attn.plan([9], backend="native", **SHAPE))
    assert seen[-4:] == [x.data_ptr() for x in (q, k, v, out)]


def test_threads_may_plan_and_attend_at_once():
    errors = []

    def work(length):
        inputs = [torch.randn(length, heads, 8) for heads in (4, 2, 2)]
        out = dcp_attn.attention(*inputs, dcp_attn.plan([length], **SHAPE))
        errors.append((out - plain.attention(*inputs, plain.causal([length]))[0]).abs().max())

    threads = [threading.Thread(target=work, args=(300 + i,)) for i in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(errors) == 6
    assert max(errors) < 1e-4


def test_a_notebook_gets_a_picture_of_the_masks():
    page = dcp_attn.plan([40, 0, 90], "window:size=9")._repr_html_()
    picture = ElementTree.fromstring(page[page.index("<svg") : page.index("</svg>") + len("</svg>")])
    assert [x.text for x in picture.iterfind(".//{*}text")] == ["sequence 2: 90 tokens", "sequence 0: 40 tokens"]
    assert picture.find(".//{*}path").get("d") == "M0 0L1 0L90 89L90 90L81 90L0 9z"
