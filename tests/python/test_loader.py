import itertools
import json
import os
import random
import threading

import datasets
import dcp_attn
import models
import pytest
import torch
from conftest import ROOT
from dcp_attn._batch.model import ModelSpec, model_of
from plain import SHAPE, assert_close
from test_loader_on_ranks import Counting, numbered, numbers_of
from torch.utils.flop_counter import FlopCounterMode

SAMPLES = [{"input_ids": list(range(100 * n, 100 * n + 3 + n % 9))} for n in range(30)]


def loader_of(dataset=SAMPLES, **options):
    return dcp_attn.DCPDataloader(dataset, **{"batch_tokens": 20, **SHAPE, **options})


def tokens_of(loader):
    return [inputs["input_ids"][0].tolist() for inputs, _ in loader]


def test_labels_are_shifted_within_each_document():
    inputs, plan = dcp_attn.shard_batch(
        [{"input_ids": [1, 2, 3]}, {"input_ids": [4, 5, 6], "labels": [4, -100, 6]}], **SHAPE
    )
    assert inputs["shift_labels"].tolist() == [[2, 3, -100, -100, 6, -100]]
    assert inputs["position_ids"].tolist() == [[0, 1, 2, 0, 1, 2]]
    assert (plan.num_targets, inputs["loss_weight"].item()) == (3, pytest.approx(1 / 3))


def test_every_kind_of_data_set_packs_alike():
    expected, table = tokens_of(loader_of()), datasets.Dataset.from_list(SAMPLES)
    assert [token for batch in expected for token in batch] == [token for s in SAMPLES for token in s["input_ids"]]
    assert max(map(len, expected)) <= 20
    for dataset in (iter(SAMPLES), table, table.to_iterable_dataset(), table.with_format("torch")):
        assert tokens_of(loader_of(dataset, lookahead=0)) == expected
    assert [len(plan.samples) for _, plan in loader_of(batch_tokens=None, batch_size=13)] == [13, 13, 4]


def test_shuffling_follows_the_seed_and_the_epoch():
    loader, again = loader_of(shuffle=True), loader_of(shuffle=True)
    first, second = tokens_of(loader), tokens_of(loader)
    again.set_epoch(1)
    assert first != second == tokens_of(again)
    assert first != tokens_of(loader_of(shuffle=True, seed=1))
    assert sorted(t for batch in first for t in batch) == sorted(t for batch in second for t in batch)


def test_a_long_sample_is_an_error_unless_the_user_chose():
    long = [{"input_ids": list(range(45))}]
    with pytest.raises(ValueError, match="sample 0 has 45 tokens"):
        tokens_of(loader_of(long))
    assert tokens_of(loader_of(long, too_long="truncate")) == [list(range(20))]
    assert list(map(len, tokens_of(loader_of(long, too_long="split")))) == [20, 20, 5]


@pytest.mark.parametrize("iterable", [False, True])
def test_it_resumes_after_any_batch(iterable):
    def fresh():
        return loader_of(
            iter(SAMPLES[:14]) if iterable else SAMPLES[:14],
            batch_tokens=9,
            too_long="split",
            shuffle=True,
            accumulation_steps=3,
        )

    def seen(loader):
        return [
            (inputs["input_ids"].tolist(), plan.num_targets, json.dumps(loader.state_dict())) for inputs, plan in loader
        ]

    whole = seen(fresh())
    for index, (_, _, state) in enumerate(whole):
        resumed = fresh()
        resumed.load_state_dict(json.loads(state))
        assert seen(resumed) == whole[index + 1 :]


def test_a_state_of_format_1_still_resumes():
    loader = loader_of(shuffle=True, seed=5, accumulation_steps=2)
    loader.load_state_dict(json.loads((ROOT / "tests/data/loader-v1.json").read_text()))
    assert [batch[0] for batch in tokens_of(loader)[:3]] == [2800, 2400, 1800]


def test_a_state_of_format_2_still_resumes():
    loader = loader_of(shuffle=True, seed=5, accumulation_steps=2)
    state = json.loads((ROOT / "tests/data/loader-v2.json").read_text())
    loader.load_state_dict(state)
    assert loader.state_dict() == state
    whole = loader_of(shuffle=True, seed=5, accumulation_steps=2)
    whole.set_epoch(1)
    assert tokens_of(loader) == tokens_of(whole)[3:]


@pytest.mark.parametrize(
    "damage", [{"version": 3}, {"done": 2}, {"next": [4]}, {"step_start": [4, 0, 2]}, {"data": None}, {"epoch": "1"}]
)
def test_a_damaged_state_is_refused(damage):
    state = json.loads((ROOT / "tests/data/loader-v2.json").read_text())
    with pytest.raises(ValueError, match=next(iter(damage))):
        loader_of(shuffle=True, seed=5, accumulation_steps=2).load_state_dict(state | damage)


def test_best_fit_fills_batches_and_uses_each_sample_once():
    draw = random.Random(0)
    samples = [{"input_ids": [n] * draw.randint(1, 120), "number": n} for n in range(400)]
    in_order, best = (numbers_of(loader_of(samples, batch_tokens=200, packing=p)) for p in ("in_order", "best_fit"))
    tokens = [sum(len(samples[n]["input_ids"]) for n in batch) for batch in best]
    assert sorted(itertools.chain(*best)) == list(range(400))
    assert max(tokens) <= 200
    assert sum(tokens) / len(best) > 0.98 * 200 > sum(tokens) / len(in_order)
    assert max(map(len, numbers_of(loader_of(samples[:60], batch_tokens=200, batch_size=3, shuffle=True)))) == 3


@pytest.mark.parametrize(
    "options",
    [
        {"shuffle": True, "accumulation_steps": 4},
        {"batch_tokens": 4, "too_long": "split", "packing": "best_fit"},
        {"batch_tokens": 7, "too_long": "truncate", "batch_size": 2},
        {"batch_tokens": None, "batch_size": 7},
    ],
)
def test_len_counts_the_epochs_batches(options):
    loader = loader_of(**options)
    for _ in range(2):
        assert len(loader) == len(tokens_of(loader))


def test_len_reads_nothing_if_it_has_the_lengths():
    samples, lengths = Counting(SAMPLES), [len(sample["input_ids"]) for sample in SAMPLES]
    assert len(loader_of(samples, lengths=lengths)) == len(tokens_of(loader_of()))
    assert not samples.read
    with pytest.raises(ValueError, match="sample 0 has 3 tokens; lengths says 4"):
        tokens_of(loader_of(lengths=[4, *lengths[1:]]))
    with pytest.raises(TypeError, match="can only be iterated"):
        len(loader_of(iter(SAMPLES)))


def test_workers_change_only_who_reads():
    def with_reader(sample):
        return sample | {"reader": os.getpid()}

    class Samples(list):
        def __getitem__(self, number):
            return with_reader(super().__getitem__(number))

    before = torch.get_rng_state()
    stream = datasets.Dataset.from_list(SAMPLES).to_iterable_dataset(num_shards=3)
    for dataset, readers in ((Samples(SAMPLES * 3), 2), (stream.map(with_reader), 1)):
        batches = [plan.samples for _, plan in loader_of(dataset, shuffle=True, num_workers=2)]
        assert len({sample["reader"] for batch in batches for sample in batch} - {os.getpid()}) == readers
        tokens = [[token for sample in batch for token in sample["input_ids"]] for batch in batches]
        assert tokens == tokens_of(loader_of(dataset, shuffle=True))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("kind", [list, iter])
@pytest.mark.parametrize("shuffle", [False, True])
def test_a_loop_that_was_left_is_continued(kind, shuffle):
    def fresh():
        return loader_of(kind(numbered(40)), shuffle=shuffle, accumulation_steps=2)

    loader = fresh()
    left_open = iter(loader)
    seen = numbers_of([next(left_open)]) + numbers_of(itertools.islice(loader, 2))
    loader.set_epoch(1 if kind is iter else 0)
    assert seen + numbers_of(loader) == numbers_of(fresh())
    with pytest.raises(RuntimeError, match="another loop"):
        next(left_open)


def test_a_generator_that_failed_does_not_seem_to_have_ended():
    def samples():
        yield from SAMPLES
        raise OSError("the disk is gone")

    loader = loader_of(samples())
    for _ in range(2):
        with pytest.raises(OSError, match="the disk is gone"):
            tokens_of(loader)


@pytest.mark.parametrize("kind", [list, iter])
def test_a_changed_data_set_is_refused_on_resuming(kind):
    first = loader_of(kind(SAMPLES), shuffle=True)
    used = next(iter(first))[1].samples[0]
    edited = [sample | {"labels": [1] * len(used["input_ids"])} if sample is used else sample for sample in SAMPLES]
    for changed in (SAMPLES + SAMPLES[:5], SAMPLES[5:], SAMPLES[::-1], edited, []):
        loader = loader_of(kind(changed), shuffle=True)
        loader.load_state_dict(first.state_dict())
        with pytest.raises(ValueError, match="the data set has changed"):
            next(iter(loader))
    loader = loader_of(kind(edited), shuffle=True)
    loader.load_state_dict(first.state_dict(), strict=False)
    assert tokens_of(loader) == tokens_of(first)


def test_a_data_set_that_grew_between_two_loops_is_refused():
    loader = loader_of(list(SAMPLES), shuffle=True)
    next(iter(loader))
    loader.dataset.append(SAMPLES[0])
    with pytest.raises(ValueError, match="it had 30 samples and now has 31"):
        next(iter(loader))


@pytest.mark.parametrize("batch_tokens", [4, 13, 50])
def test_other_limits_resume_within_a_split_sample(batch_tokens):
    samples = [{"input_ids": list(range(45))}, {"input_ids": list(range(45, 50))}]
    first, second = (loader_of(samples, batch_tokens=n, too_long="split") for n in (10, batch_tokens))
    seen = tokens_of(itertools.islice(first, 2))
    second.load_state_dict(first.state_dict())
    assert list(itertools.chain(*seen, *tokens_of(second))) == list(range(50))


def test_a_stalled_data_set_or_mask_function_meets_the_time_out():
    go_on = threading.Event()
    stalled = (sample for sample in SAMPLES if go_on.wait())
    for loader, what in (
        (loader_of(stalled, timeout=0.05), "reading the data set"),
        (loader_of(mask_fn=lambda _: go_on.wait() and "causal", timeout=0.3), "took longer than the time-out"),
    ):
        with pytest.raises(dcp_attn.DCPError, match=what):
            tokens_of(loader)
    go_on.set()


@pytest.mark.parametrize(
    ("sample", "words"),
    [
        ({"text": "a"}, 'sample 1: it must be a dictionary with "input_ids"'),
        ({"input_ids": [1, 2], "labels": [1]}, "2 input_ids and 1 labels"),
        ({"input_ids": [[1, 2]]}, "one list of whole numbers"),
        ({"prompt_ids": [], "completions": [[1]]}, "at least one token"),
    ],
)
def test_a_bad_sample_is_named(sample, words):
    with pytest.raises(ValueError, match=words):
        tokens_of(loader_of([SAMPLES[0], sample]))


def test_a_samples_mask_meets_the_layers():
    model, reference = models.make("mistral")
    dcp_attn.hf.enable(model)
    whole = models.sample(40) | {"chunk": 20}
    inputs, plan = dcp_attn.shard_batch(
        [whole], lambda _, samples: [f"chunked:size={s['chunk']}" for s in samples], config=model.config
    )
    expected = reference(whole["input_ids"].view(2, 20), position_ids=torch.arange(40).view(2, 20)).logits
    assert_close(model(**inputs, dcp_plan=plan).logits, expected.flatten(0, 1)[None], 1e-4)


def rollouts(draw, prompts=6):
    """Six answers to each prompt, in every form that a sample can have."""
    samples = []
    for prompt in ([draw.randrange(99) for _ in range(40)] for _ in range(prompts)):
        for form in range(6):
            answer = [draw.randrange(99) for _ in range(draw.randint(2, 6))]
            row = {"input_ids": prompt + answer, "labels": [-100] * 40 + answer}
            pair = {"prompt_ids": prompt, "completions": [answer, answer[:2]]}
            samples.append((pair if form == 0 else row) | {"number": len(samples)})
    return samples


@pytest.mark.parametrize("limits", [{"batch_tokens": 300}, {"batch_tokens": None, "batch_size": 6}])
def test_samples_that_begin_alike_meet_within_a_step(limits):
    samples = rollouts(random.Random(0))
    packed, shared = (
        list(loader_of(samples, shuffle=True, accumulation_steps=6, share_prefixes=shares, **limits))
        for shares in (False, True)
    )
    assert [plan.num_targets for _, plan in shared] == [plan.num_targets for _, plan in packed]
    assert sorted(itertools.chain(*numbers_of(shared[:6]))) == sorted(itertools.chain(*numbers_of(packed[:6])))
    assert max(plan.num_tokens for _, plan in shared) <= (limits["batch_tokens"] or 300)
    assert max(len(plan.samples) for _, plan in shared) <= limits.get("batch_size", 36)
    each_prompt_once, as_packed = (
        sum(dcp_attn.shard_batch(batch, share_prefixes=True, **SHAPE)[1].num_tokens for batch in batches)
        for batches in ([samples], [plan.samples for _, plan in packed])
    )
    assert sum(plan.num_tokens for _, plan in shared) <= 1.1 * each_prompt_once < 0.6 * as_packed


def test_samples_in_order_keep_their_batches():
    samples = rollouts(random.Random(0))
    random.Random(1).shuffle(samples)
    loader = loader_of(samples, batch_tokens=300, accumulation_steps=6, share_prefixes=True)
    assert list(itertools.chain(*numbers_of(loader))) == [sample["number"] for sample in samples]


@pytest.mark.parametrize("kind", [list, iter])
@pytest.mark.parametrize(("shared", "shares"), [(True, True), (False, True), (True, False)])
def test_a_regrouped_step_resumes_with_the_samples_that_are_left(kind, shared, shares):
    """A state of a step that was not regrouped is also what earlier versions saved."""

    def fresh(shares):
        samples = kind(rollouts(random.Random(0), 3))
        return loader_of(samples, batch_tokens=150, shuffle=True, accumulation_steps=3, share_prefixes=shares)

    loader = fresh(shared)
    whole, states = zip(*((numbers_of([batch])[0], loader.state_dict()) for batch in loader), strict=True)
    assert list(whole) != numbers_of(fresh(not shared))
    for done, state in enumerate(states, 1):
        resumed = fresh(shares)
        resumed.load_state_dict(state)
        rest = numbers_of(resumed)
        assert sorted(itertools.chain(*whole[:done], *rest)) == list(range(18))
        same = len(whole) if shared == shares else 0 if shared else -done % 3
        assert rest[:same] == list(whole[done : done + same])


def test_a_pipeline_gets_batches_of_like_cost():
    samples = [{"input_ids": [1] * 3 ** (n % 4 + 2)} for n in range(16)]
    shape = {name: SHAPE[name] for name in ("heads", "kv_heads", "head_dim")}
    largest = []
    for stages in (1, 4):
        config = ModelSpec(shape, [None], pipeline_stages=stages)
        loader = loader_of(samples, batch_tokens=None, batch_size=4, shuffle=True, accumulation_steps=4, config=config)
        largest.append(max(plan.num_tokens for _, plan in loader))
    assert largest[1] == 9 + 27 + 81 + 243 < largest[0]


@pytest.mark.parametrize("family", ["llama", "gpt2", "gemma3"])
def test_a_config_gives_the_flops_outside_attention(family):
    model, _ = models.make(family)
    with FlopCounterMode(display=False) as counter:
        model(torch.ones(1, 10, dtype=torch.int64)).logits.sum().backward()
    counts = counter.get_flop_counts()["Global"]
    products = sum(counts.get(each, 0) for each in (torch.ops.aten.mm, torch.ops.aten.addmm))
    assert model_of(model.config).token_flops == pytest.approx(products / 10 / model.config.num_hidden_layers)
