import json
import subprocess

import datasets
import dcp_attn
import models
import pytest
import torch
import training_on_ranks
from conftest import HERE, ROOT, torchrun
from plain import SHAPE, assert_close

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


@pytest.mark.parametrize(
    ("sample", "words"),
    [
        ({"text": "a"}, 'sample 1: it must be a dictionary with "input_ids"'),
        ({"input_ids": [1, 2], "labels": [1]}, "2 input_ids and 1 labels"),
        ({"input_ids": [[1, 2]]}, "one list of whole numbers"),
        ({"input_ids": [1, 0], "attention_mask": [1, 0]}, "without padding"),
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


def test_what_cannot_be_honoured_says_what_to_set():
    model, _ = models.make("gpt2", attn_pdrop=0.1)
    dcp_attn.hf.enable(model)
    inputs, plan = dcp_attn.shard_batch([models.sample(9)], config=model.config)
    with pytest.raises(ValueError, match="attn_pdrop"):
        model(**inputs, dcp_plan=plan)
    with pytest.raises(ValueError, match="dcp_plan=plan"):
        model.eval()(**inputs)
    with pytest.raises(ValueError, match="attention_mask"):
        model(**inputs, dcp_plan=plan, attention_mask=(torch.arange(9) > 2)[None])


@pytest.mark.parametrize("example", ["finetune.py", "dpo.py"])
def test_an_example_learns_with_real_weights(example):
    printed = torchrun(2, ROOT / "examples" / example, "--steps", 3)
    losses = [float(line.split()[-1]) for line in printed.splitlines() if line.startswith("step")]
    assert losses[2] < losses[0]


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    socket = tmp_path_factory.mktemp("redis") / "socket"
    command = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", ""]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=socket.parent) as server:
        try:
            return torchrun(4, HERE / "training_on_ranks.py", f"unix://{socket}")
        finally:
            server.terminate()


@pytest.mark.parametrize("name", training_on_ranks.CASES)
def test_on_four_ranks(printed, name):
    assert printed.count(f"passed {name}\n") == 4
