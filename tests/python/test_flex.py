"""masks.from_flex, against FlexAttention's own dense masks."""

import random

import numpy as np
import pytest
import torch
from dcp_attn import _native, masks
from dcp_attn.masks import flex as _flex
from torch.nn.attention.flex_attention import BlockMask, and_masks, create_block_mask, create_mask, or_masks

LENGTH = 333
GENERATOR = torch.Generator().manual_seed(0)
DOCUMENTS = (torch.rand(1, LENGTH, generator=GENERATOR) < 0.01).cumsum(1)
BITMAP = torch.rand(9, 9, generator=GENERATOR) < 0.4
NOISE = torch.rand(LENGTH, generator=GENERATOR)


def causal(b, h, q, k):
    return q >= k


def same_document(b, h, q, k):
    return DOCUMENTS[b, q] == DOCUMENTS[b, k]


def in_place(b, h, q, k):
    seen = alias = q - k < 90
    seen &= k <= q
    return alias


FUNCTIONS = {
    "causal": causal,
    "nothing": lambda b, h, q, k: q < 0,
    "constant": lambda b, h, q, k: b == 0,
    "window": lambda b, h, q, k: (q - k).abs() <= 70,
    "documents": and_masks(causal, same_document),
    "prefix": or_masks(causal, lambda b, h, q, k: k < LENGTH / 5),
    "bitmap": lambda b, h, q, k: BITMAP[q // 40, torch.div(k, 40, rounding_mode="floor")],
    "strided": lambda b, h, q, k: (k <= q) & ((q - k < 3) | (k % 100 == 0)),
    "natten": lambda b, h, q, k: (q.clamp(50, LENGTH - 51) - k).abs() < 50,
    "diffusion": lambda b, h, q, k: torch.where(q < 160, (q >> 5 == k >> 5) ^ (k >= 300), ~(k > q) * (k >= 160)),
    "from the end": lambda b, h, q, k: DOCUMENTS[0][q - 200] > DOCUMENTS[0][k],
    "overflow": lambda b, h, q, k: (q.to(torch.int8) > 0) | (q * 2**57 + k < 0),
    "floats": lambda b, h, q, k: (NOISE[q] < torch.sin(k / 50)) & (k < q),
    "not pairwise": lambda b, h, q, k: torch.stack(torch.broadcast_tensors(q, k)).amax(0) < 200,
    "in place": in_place,
}


def dense(slices, length=LENGTH):
    """How many of the slices hold each pair."""
    counts, (q, k) = np.zeros((length, length), int), np.ogrid[:length, :length]
    for q0, q1, k0, k1, lo, hi in slices:
        counts[q0:q1, k0:k1] += ((k - q >= lo) & (k - q <= hi))[q0:q1, k0:k1]
    return counts


def asked(function, length=LENGTH):
    index, zero = torch.arange(length), torch.tensor(0)
    q, k = torch.broadcast_tensors(index[:, None], index)
    return function(zero, zero, q, k).expand(length, length).numpy()


@pytest.fixture(autouse=True)
def empty_cache():
    _flex._cache.clear()


@pytest.mark.parametrize("boxes", [5, 1 << 14])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_slices_hold_each_pair_of_a_function_once(name, boxes, monkeypatch):
    monkeypatch.setattr(_flex, "_BOXES_AT_A_TIME", boxes)
    assert np.array_equal(dense(_flex.slices_of_function(FUNCTIONS[name], LENGTH)), asked(FUNCTIONS[name]))


def expression(draw, depth):
    if depth == 0:
        return draw.choice(["q", "k", "DOCUMENTS[0, q]", f"(k + {draw.randint(-99, 99)})"])
    a, b, n = expression(draw, depth - 1), expression(draw, draw.randrange(depth)), draw.choice([-70, 3, 64, 100])
    forms = ["{a} + {b}", "{a} - {b}", "{n} - {a}", "{a} * {n}", "{a} // {n}", "{a} % {n}", "abs({a})", "{a} * {b}"]
    forms += ["torch.minimum({a}, {b})", "{a}.clamp(max={n})", "torch.where({a} > {n}, {b}, {n})"]
    return "(" + draw.choice(forms).format(a=a, b=b, n=n) + ")"


def test_random_functions_are_bounded_soundly():
    draw, mixed = random.Random(0), 0
    for _ in range(60):
        sides = [f"({expression(draw, 2)} {draw.choice(['<', '>=', '==', '!='])} {expression(draw, 1)})" for _ in "ab"]
        text = draw.choice(["&", "|", "^"]).join(sides)
        function = eval(f"lambda b, h, q, k: {text}")
        expected = asked(function, 150)
        assert np.array_equal(dense(_flex.slices_of_function(function, 150), 150), expected), text
        mixed += expected.any() and not expected.all()
    assert mixed >= 30


@pytest.mark.parametrize("block", [64, (50, 128)])
def test_a_block_mask_gives_what_flex_attention_computes(block):
    function = FUNCTIONS["documents"]
    block_mask = create_block_mask(function, None, None, LENGTH, LENGTH, "cpu", block)
    expected = create_mask(function, 1, 1, LENGTH, LENGTH, "cpu")[0, 0]
    assert np.array_equal(dense(_flex.slices_of_block_mask(block_mask)), expected)
    assert pairs_of(masks.from_flex(block_mask), LENGTH) == expected.sum()


def test_blocks_that_a_block_mask_does_not_list_are_masked():
    counts, indices = torch.tensor([[[1, 2]]]).int(), torch.tensor([[[[1, 0], [1, 0]]]]).int()
    block_mask = BlockMask.from_kv_blocks(counts, indices, BLOCK_SIZE=32)
    assert np.array_equal(
        dense(_flex.slices_of_block_mask(block_mask), 64), np.kron([[0, 1], [1, 1]], np.ones((32, 32)))
    )


def pairs_of(mask, length):
    return _native.library.dcp_batch_pairs(masks.builders.batch_of([length], mask))


def test_a_long_mask_is_asked_about_its_edges_only_and_only_once():
    length, documents, asked_about = 1 << 16, torch.arange(1 << 16) // 5000, []

    def function(b, h, q, k):
        asked_about.append(torch.broadcast_shapes(q.shape, k.shape).numel())
        return (documents[q] == documents[k]) & (k <= q)

    assert len(_flex.slices_of_function(function, length)) <= 2 * 14
    assert sum(asked_about) < 50 * length
    asked_about.clear()
    assert pairs_of(masks.from_flex(function), length) == 13 * 5000 * 5001 // 2 + 536 * 537 // 2
    assert sum(asked_about) == 2
    documents.zero_()
    assert pairs_of(masks.from_flex(function), length) == length * (length + 1) // 2


def test_what_is_slow_or_wrong_is_named(monkeypatch):
    monkeypatch.setattr(_flex, "_PAIRS_WORTH_A_WARNING", 1000)
    with pytest.warns(UserWarning, match="cannot bound .*sin.*pass a BlockMask"):
        _flex.slices_of_function(FUNCTIONS["floats"], LENGTH)
    with pytest.raises(ValueError, match=r"\[2, 1, 64, 64\].*B=None"):
        masks.from_flex(create_block_mask(causal, 2, None, 64, 64, "cpu"))
    with pytest.raises(ValueError, match="has 9 tokens, and its mask is for 64"):
        pairs_of(masks.from_flex(create_block_mask(causal, None, None, 64, 64, "cpu")), 9)
    with pytest.raises(TypeError, match="not str"):
        masks.from_flex("causal")
