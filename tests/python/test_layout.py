"""dcp_attn.layout on one rank and on several, against lists of each document's tokens."""

import dcp_attn
import pytest
import torch
import torch.distributed as dist
from dcp_attn import layout, masks
from plain import SHARING, assert_close
from ranks import on_ranks

pytestmark = on_ranks(1, 4)

# Tokens by their place in the batch: a prompt of 7 with completions of 9, 1 and 4, and two plain documents.
DOCUMENTS = [[*range(7), *range(7, 16)], [*range(7), 16], [*range(7), *range(17, 21)], [21], list(range(22, 45))]


def plans():
    """The same documents, from samples and from masks."""
    shared = {"prompt_ids": [1] * 8, "completions": [[1] * 9, [1], [], [1] * 4]}
    samples = [shared, {"input_ids": [1] * 24, "seq_lengths": [1, 23]}]
    yield dcp_attn.shard_batch(samples, **SHARING)[1]
    each = [masks.shared_question(7, [9, 1, 4]), "causal", "full", "window:size=2"]
    yield dcp_attn.plan([21, 0, 1, 23], each, strategy="zigzag", **SHARING)


def gathered(value):
    found = [value] * (dist.get_world_size() if dist.is_initialized() else 1)
    if len(found) > 1:
        dist.all_gather_object(found, value)
    return found


def check(plan, x, got, wanted):
    """`wanted` has each token's neighbours, with -1 for none."""
    expected = torch.cat([x.whole, torch.zeros(1, 2)])[torch.tensor(wanted, dtype=torch.int64).view(got.shape[:2])]
    assert torch.equal(got, expected)
    got.pow(2).sum().backward()
    counts = torch.bincount(
        torch.tensor([t + 1 for each in gathered(wanted) for row in each for t in row]), minlength=46
    )
    assert_close(x.local.grad, plan.dispatch(2 * x.whole * counts[1:, None]))


class Rows:
    def __init__(self, plan):
        self.whole = torch.randn(45, 2, generator=torch.Generator().manual_seed(0))
        self.local = plan.dispatch(self.whole).requires_grad_()


def test_tokens_get_those_before_them():
    for plan in plans():
        for k in (1, 3, 12):
            before = {t: ([*each[:i][::-1], *[-1] * k])[:k] for each in DOCUMENTS for i, t in enumerate(each)}
            x = Rows(plan)
            check(plan, x, layout.previous_tokens(x.local, plan, k), [before[t] for t in plan.token_indices.tolist()])


def test_tokens_get_each_way_on():
    for plan in plans():
        for k in (1, 3, 12):
            ways = sorted({(t, *[*each[i + 1 :], *[-1] * k][:k]) for each in DOCUMENTS for i, t in enumerate(each)})
            own, x = [way for way in ways if way[0] in plan.token_indices], Rows(plan)
            got, rows = layout.next_tokens(x.local, plan, k)
            assert plan.token_indices[rows].tolist() == [way[0] for way in own]
            check(plan, x, got, [way[1:] for way in own])


def test_rows_move_between_layouts():
    source, target = (dcp_attn.plan([20, 2, 23], strategy=name, **SHARING) for name in ("ring", "zigzag"))
    x = Rows(source)
    check(source, x, layout.move(x.local, source, target)[:, None], target.token_indices[:, None].tolist())
    with pytest.raises(ValueError, match="20 tokens in one layout and 21 in the other"):
        layout.move(x.local, source, dcp_attn.plan([21, 1, 23], **SHARING))


def test_a_wrong_size_is_an_error_on_all():
    plan, last = next(plans()), len(gathered(0)) - 1
    is_last = plan.group.rank == last
    with pytest.raises(ValueError, match=f"tokens of rank {last}, which gave"):
        layout.previous_tokens(torch.zeros(plan.num_tokens + is_last), plan, 2)
    with pytest.raises(ValueError, match="negative"):
        layout.next_tokens(torch.zeros(plan.num_tokens), plan, -1)
    if last:
        with pytest.raises(dcp_attn.DCPError, match="different plans, k"):
            layout.previous_tokens(torch.zeros(plan.num_tokens), plan, 2 + is_last)
