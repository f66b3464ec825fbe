"""The step planner as Python calls it. tests/c/test_step.c checks its plans."""

import pickle

import numpy as np
import pytest
from dcp_attn._batch.steps import DoesNotFit, block_keys, count_tokens, plan_step
from dcp_attn.masks.prefixes import merge


def completions(prompts=4, each=8):
    draw = np.random.default_rng(0)
    starts = [draw.integers(0, 1000, 100 + prompt) for prompt in range(prompts)]
    return [np.concatenate([starts[row % prompts], draw.integers(0, 1000, 20)]) for row in range(prompts * each)]


def merged_tokens(rows):
    return len(merge(np.concatenate(rows), [len(row) for row in rows]).sources)


@pytest.mark.parametrize("block_tokens", [1, 16])
@pytest.mark.parametrize("batch_size", [0, 2])
def test_a_pass_computes_what_was_counted_or_less(block_tokens, batch_size):
    rows = completions()
    lengths = np.array([len(row) for row in rows])
    keys = block_keys(np.concatenate(rows), lengths, block_tokens)
    plan = plan_step(keys, lengths, ranks=2, max_tokens=320, batch_size=batch_size, block_tokens=block_tokens)
    computed = [merged_tokens([rows[i] for i in np.flatnonzero(plan.passes == each)]) for each in range(2)]
    assert (plan.pass_count, plan.pool_ranks, sum(computed)) == (2, 2, merged_tokens(rows))
    slack = plan.tokens[:, 0] - computed
    assert slack.min() >= 0
    assert slack.max() <= 16 * (block_tokens - 1)
    assert count_tokens(keys, lengths, block_tokens) == plan.tokens.sum()
    assert count_tokens(None, lengths) == lengths.sum()


def test_groups_have_one_entry_each():
    plan = plan_step(None, [5, 5, 4, 6], [1, 0, 0, 1], ranks=2, max_tokens=10, batch_size=1, owners=[1, 0])
    assert (plan.ranks.tolist(), plan.calls.tolist(), plan.tokens.tolist()) == ([1, 0], [0, 0], [[20]])


def test_no_rows_need_no_pass():
    assert plan_step(block_keys([], []), [], ranks=2, max_tokens=1).tokens.shape == (0, 1)


@pytest.mark.parametrize(("lengths", "fields"), [([21, 1, 1, 1], (21, 20, True)), ([11] * 4, (22, 20, False))])
def test_what_does_not_fit_is_named_with_its_numbers(lengths, fields):
    with pytest.raises(DoesNotFit, match=f"{fields[0]} tokens.*hold 20") as caught:
        plan_step(None, lengths, ranks=2, max_tokens=10, batch_size=2)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.tokens, error.capacity, error.is_one_group) == fields


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"keys": [1, 2, 3]}, "keys must be 2 integers"),
        ({"lengths": [1.5, 2]}, "lengths must be a list of integers"),
        ({"lengths": [1, -2]}, r"lengths\[1\] \(-2\)"),
        ({"groups": [0]}, "groups must be 2 integers"),
        ({"owners": [0, 2]}, r"owners\[1\] \(2\)"),
        ({"pool_ranks": 3}, "pool_ranks"),
        ({"max_tokens": 0}, "max_tokens"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        plan_step(**{"keys": None, "lengths": [3, 4], "ranks": 2, "max_tokens": 9} | arguments)
