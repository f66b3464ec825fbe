"""Samples as data sets and collators make them, against the stock model on each document alone."""

import random

import dcp_attn
import models
import numpy as np
import pytest
import torch
from hf.support import text
from plain import assert_close

A, B, C = text(20, 0), text(5, 1), text(14, 2)
PACKED = [*A, *B, *C]
MARKS = [0] * 8 + [1] * 7 + [0] * 2 + [1] * 3


def masked(row, marks):
    return {"input_ids": row, "labels": [token if mark else -100 for token, mark in zip(row, marks, strict=True)]}


def whole(*rows):
    return [masked(row, [1] * len(row)) for row in rows]


@pytest.fixture(scope="module")
def pair():
    model, reference = models.make("qwen3")
    dcp_attn.hf.enable(model)
    return model, reference


def assert_trains_on(pair, samples, meant, **options):
    model, reference = pair
    inputs, plan = dcp_attn.shard_batch(samples, config=model.config, **options)
    tensors = [{name: torch.tensor(x) for name, x in each.items()} for each in meant]
    losses, count = models.losses_per_sample(reference, tensors)
    assert plan.num_targets == count
    assert_close(model(**inputs, dcp_plan=plan).loss, losses.sum() / count, 1e-5)
    return plan


@pytest.mark.parametrize("name", ["completion_mask", "assistant_masks", "loss_mask"])
@pytest.mark.parametrize(
    "form",
    [list, lambda x: np.array(x, np.uint8), lambda x: [bool(y) for y in x], lambda x: torch.tensor(x).bfloat16()],
)
def test_a_loss_mask_of_any_type(pair, name, form):
    assert_trains_on(pair, [{"input_ids": A, name: form(MARKS)}], [masked(A, MARKS)])


@pytest.mark.parametrize(
    "bounds",
    [
        {"seq_lengths": [20, 5, 14]},
        {"cu_seqlens": torch.tensor([0, 20, 25, 39], dtype=torch.int32)},
        {"position_ids": [*range(20), *range(5), *range(14)], "attention_mask": [1] * 39},
        {"attention_mask": [1] * 20 + [2] * 5 + [3] * 14},
    ],
    ids=lambda bounds: next(iter(bounds)),
)
def test_a_packed_row(pair, bounds):
    assert_trains_on(pair, [{"input_ids": PACKED} | bounds], whole(A, B, C))


@pytest.mark.parametrize(("left", "right"), [(4, 0), (0, 3), (2, 2)])
def test_padding_is_dropped(pair, left, right):
    def padded(values):
        return [0] * left + values + [0] * right

    sample = {"input_ids": padded(A), "attention_mask": padded([1] * 20), "completion_mask": padded(MARKS)}
    assert assert_trains_on(pair, [sample], [masked(A, MARKS)]).num_tokens == 20


def test_the_labels_of_completions_count(pair):
    sample = {"prompt_ids": B, "completions": [A, C], "labels": [masked(A, MARKS)["labels"], C]}
    assert_trains_on(pair, [sample], [masked(B + A, [0] * 5 + MARKS), masked(B + C, [0] * 5 + [1] * 14)])


def test_beginnings_without_labels_are_computed_once(pair):
    samples = [masked(A + B + C, [0] * 25 + [1] * 14), masked(A + B + B, [0] * 25 + [1] * 5), *whole(A + C)]
    samples.append(masked(A + C, [0] * 20 + [1] * 14))
    plan = assert_trains_on(pair, samples, samples, share_prefixes=True)
    assert plan.num_tokens == 19 + 5 + (15 + 6) + 34 + 15


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ({"loss_mask": [0.5] * 20}, "loss_mask must hold 0 or 1"),
        ({"completion_mask": MARKS[1:]}, "19 values of completion_mask"),
        ({"attention_mask": [float("nan")] * 20}, "attention_mask must hold whole numbers"),
        ({"input_ids": torch.tensor([A])}, r"not a batch of \[1, 20\]"),
        ({"seq_lengths": [7, 7]}, "seq_lengths must divide up its 20 tokens"),
        ({"seq_lengths": [10, 10], "cu_seqlens": [0, 5, 20]}, "seq_lengths and its cu_seqlens disagree"),
        ({"position_ids": [*range(10), *range(50, 60)]}, "position_ids jump from 9 to 50"),
        ({"prompt_ids": B, "completions": [C]}, "both"),
        ({"inputs_embeds": torch.zeros(3, 32)}, "inputs_embeds"),
    ],
)
def test_what_is_unclear_is_refused_by_name(pair, sample, message):
    def step():
        inputs, plan = dcp_attn.shard_batch([{"input_ids": A} | sample], config=pair[0].config)
        pair[0](**inputs, dcp_plan=plan)

    with pytest.raises(ValueError, match=message):
        step()


def test_fields_follow_their_tokens():
    padded = {"input_ids": [0, 5, 6, 7], "attention_mask": [0, 1, 1, 1], "x": [9.0, 1.0, 2.0, 3.0]}
    shared = {"prompt_ids": [5, 6], "completions": [[7, 8], [9]], "x": [[4.0, 5.0], 6.0]}
    inputs, plan = dcp_attn.shard_batch([padded, shared])
    order = plan.token_indices.argsort()
    assert inputs["shift_labels"][0, order].tolist() == [6, 7, -100, -100, 7, 8, 9]
    assert plan.per_token("x", shifted=True)[order].tolist() == [2, 3, 0, 0, 4, 5, 6]
    assert plan.per_token("x")[order][:3].tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="sample 0 of the batch: it has no field 'y'"):
        plan.per_token("y")


@pytest.mark.parametrize("seed", range(8))
def test_merged_rows_attend_as_they_would_alone(seed):
    draw, rows = random.Random(seed), [text(12, seed)]
    for _ in range(7):
        base = draw.choice(rows)
        rows.append(base[: draw.randint(4, len(base))] + text(draw.randint(0, 12), draw.randrange(1000)))
    window = draw.choice([None, 1, 5, 9])
    mask, sources, indices = dcp_attn.masks.shared_prefixes(rows, window)
    table, tokens = torch.randn(3, 64, 2, 8), torch.tensor([token for row in rows for token in row])
    plan = dcp_attn.plan([len(sources)], mask, heads=2, kv_heads=2, head_dim=8, dtype=torch.float32)
    got = plan.undispatch(dcp_attn.attention(*(plan.dispatch(x[tokens[sources]]) for x in table), plan))[indices]
    assert len(sources) < len(tokens)
    for row, part in zip(rows, got.split([len(row) for row in rows]), strict=True):
        seen = torch.ones(len(row), len(row), dtype=torch.bool).tril().triu(1 - (window or len(row)))
        q, k, v = (x[row].transpose(0, 1).double() for x in table)
        assert_close(part, torch.nn.functional.scaled_dot_product_attention(q, k, v, seen).transpose(0, 1), 1e-5)
