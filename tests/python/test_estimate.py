"""dcp estimate. bench/estimate.py compares it with measured training, and times it."""

import gzip
import json
import random
import tracemalloc
from pathlib import Path

import datasets
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tokenizers
import torch
import transformers
from dcp_attn._estimate.command import main
from dcp_attn._estimate.model import CHECKED_FAMILIES, read_model
from torch.utils.flop_counter import FlopCounterMode

LLAMA = {"model_type": "llama", "hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32}
LLAMA |= {"num_attention_heads": 32, "num_key_value_heads": 8, "vocab_size": 128256}
CLUSTER = ["--nodes", 2, "--devices-per-node", 4, "--profile", "h100"]
ROWS = [[1, 2, 3, 4, 5, 6], [1, 2, 3, 4, 5, 7, 8], [9, 8, 7]]  # 16 tokens, of which the second row shares 5


@pytest.fixture
def dcp(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config.json").write_text(json.dumps(LLAMA))

    def run(*words, status=0):
        assert main(["--model", ".", *map(str, words)]) == status, capsys.readouterr().err
        out, error = capsys.readouterr()
        run.warnings = error
        if status:
            assert out == ""
            return error
        return {line["setup"]: line for line in map(json.loads, out.splitlines())} if "--json" in words else out

    return run


def lengths_file(lengths):
    np.savetxt("lengths.txt", lengths, "%d")
    return "lengths.txt"


def write_lines(records, name="data.jsonl"):
    with (gzip.open if name.endswith(".gz") else open)(name, "wt") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)
    return name


@pytest.mark.parametrize("family", sorted(CHECKED_FAMILIES))
def test_the_parameters_are_those_of_the_model_that_transformers_builds(tmp_path, family):
    config = transformers.AutoConfig.for_model(family)
    config.save_pretrained(tmp_path)
    with torch.device("meta"):
        built = transformers.AutoModelForCausalLM.from_config(config)
    model = read_model(tmp_path)
    assert model.parameters == pytest.approx(built.num_parameters(), rel=0.02)
    kinds = getattr(config, "layer_types", None)
    assert not kinds or sorted(model.masks.values()) == sorted(map(kinds.count, set(kinds)))
    assert not model.warnings


@pytest.mark.parametrize("family", ["gemma2", "gemma3_text", "gpt_oss", "cohere2", "llama4_text", "qwen2"])
def test_a_config_without_layer_types_gets_the_layers_that_transformers_gives_it(tmp_path, family):
    fields = transformers.AutoConfig.for_model(family).to_dict() | {"sliding_window": 512}
    path = tmp_path / "config.json"
    path.write_text(json.dumps(fields))
    listed = read_model(path).masks
    older = {name: value for name, value in fields.items() if name not in ("layer_types", "use_sliding_window")}
    path.write_text(json.dumps({"text_config": older | {"max_window_layers": 1 if family == "qwen2" else 0}}))
    assert read_model(path).masks == listed


def test_one_gpus_step_is_the_flops_that_pytorch_counts(dcp, tmp_path):
    config = transformers.LlamaConfig(**LLAMA | {"num_hidden_layers": 2})
    config.save_pretrained(tmp_path)
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        model = transformers.LlamaForCausalLM(config)
        hidden = model.model.embed_tokens(torch.zeros(1, 4096, dtype=torch.int64))
        outputs = [
            each(torch.empty(4096, each.in_features, requires_grad=True))
            for each in model.modules()
            if isinstance(each, torch.nn.Linear)
        ]
        sum(each.sum() for each in [hidden, *outputs]).backward()
    attention = 2 * 32 * 4096 * 4097 / 2 * 14 * 128
    flags = "--devices", 1, "--device-tflops", 1, "--matmul-tflops", 2, "--no-checkpointing", "--json"
    for setup in dcp(lengths_file([4096]), *flags).values():
        expected = counter.get_total_flops() / 2e12 + attention / 1e12
        assert setup["tokens_per_second"] == pytest.approx(4096 / expected, rel=0.01)
        assert setup["kernel_tflops"] == pytest.approx(1)


def test_it_says_when_dcp_would_not_help(dcp):
    assert dcp(lengths_file([512] * 640), *CLUSTER).startswith("DCP would not help here")
    found = dcp("lengths.txt", *CLUSTER, "--json")
    assert list(found) == ["dcp", "fsdp", "static"]
    assert not found["dcp"]["helps"]
    assert found["dcp"]["tokens_per_second"] == pytest.approx(found["fsdp"]["tokens_per_second"], rel=0.03)


def test_a_long_sequence_leaves_plain_fsdp_waiting_and_short_of_memory(dcp):
    found = dcp(lengths_file([131072, *[512] * 256]), *CLUSTER, "--batch-tokens", 262144, "--json")
    assert found["dcp"]["tokens_per_second"] > 5 * found["fsdp"]["tokens_per_second"]
    assert found["dcp"]["tokens_per_second"] >= 0.97 * found["static"]["tokens_per_second"]
    assert [found[name]["fits"] for name in found] == [True, False, True]
    assert 16 * 8.03e9 / 8 < found["dcp"]["memory_bytes"] < found["fsdp"]["memory_bytes"] / 2
    text = " ".join(dcp("lengths.txt", *CLUSTER, "--batch-tokens", 262144).split())
    assert (
        f"{found['dcp']['tokens_per_second'] / found['fsdp']['tokens_per_second']:.2f} times as fast as plain" in text
    )
    assert "needs" in dcp("lengths.txt", "--devices", 2, "--batch-tokens", 262144).splitlines()[0]


def test_padding_is_work_for_plain_fsdp(dcp):
    flags = lengths_file([1000, 1] * 8), *CLUSTER, "--samples-per-device", 2, "--device-tflops", 1, "--json"
    padded, free = (dcp(*flags, *more)["fsdp"]["step_seconds"] for more in ([], ["--padding-free"]))
    assert padded / free == pytest.approx(2, rel=0.02)


def test_a_few_steps_stand_for_all(dcp):
    draw = random.Random(1)
    data = lengths_file([min(int(draw.lognormvariate(7.5, 1.3)), 32768) for _ in range(1500)])
    few, every = (dcp(data, "--devices", 4, "--batch-tokens", 65536, "--planned-steps", n, "--json") for n in (8, 999))
    for name in few:
        assert few[name]["tokens_per_second"] == pytest.approx(every[name]["tokens_per_second"], rel=0.05)


def parquet(columns, **options):
    pq.write_table(pa.table(columns), "data.parquet", **options)
    return "data.parquet"


def saved(data):
    data.save_to_disk("saved")
    return "saved"


def words(ids):
    return " ".join(f"w{token}" for token in ids)


def folder(*names):
    """The first file has the rows, and the others must not be read."""
    for name in names:
        Path("data", name).parent.mkdir(parents=True, exist_ok=True)
        write_lines(({"input_ids": row} for row in ROWS[: 3 if name == names[0] else 1]), f"data/{name}")
    return "data"


def message(ids):
    return {"role": words(ids[:1]), "content": words(ids[1:])}


def as_data_set():
    return datasets.Dataset.from_dict({"input_ids": ROWS})


PADDED = {
    "input_ids": [[0] * (8 - len(row)) + row for row in ROWS],
    "attention_mask": [[False] * (8 - len(row)) + [True] * len(row) for row in ROWS],
}
JOINED = [token for row in ROWS for token in row]
FORMS = {
    "parquet": lambda: parquet({"id": [1, 2, 3], "input_ids": ROWS}, row_group_size=2),
    "padded": lambda: parquet(PADDED),
    "fixed size": lambda: parquet(PADDED | {"input_ids": pa.array(PADDED["input_ids"], pa.list_(pa.int32(), 8))}),
    "seq_lengths": lambda: parquet({"input_ids": [JOINED], "seq_lengths": [[6, 7, 3]]}),
    "cu_seqlens": lambda: write_lines([{"input_ids": JOINED, "cu_seqlens": [0, 6, 13, 16]}]),
    "position_ids": lambda: write_lines([{"input_ids": JOINED, "position_ids": [*range(6), *range(7), *range(3)]}]),
    "numbered mask": lambda: write_lines(
        [{"input_ids": [*JOINED, 0], "attention_mask": [1] * 6 + [2] * 7 + [3] * 3 + [0]}]
    ),
    "json lines": lambda: write_lines({"input_ids": row, "score": float("nan"), "text": "\ud800"} for row in ROWS),
    "gzip": lambda: write_lines(({"input_ids": row} for row in ROWS), "data.jsonl.gz"),
    "json list": lambda: write_lines([[{"input_ids": row} for row in ROWS]], "data.json"),
    "floats": lambda: parquet({"input_ids": [list(map(float, row)) for row in ROWS]}),
    "saved": lambda: saved(as_data_set()),
    "saved with splits": lambda: saved(datasets.DatasetDict(test=as_data_set().select([0]), train=as_data_set())),
    "splits in folders": lambda: folder("en/train/0.jsonl", "en/test/0.jsonl"),
    "splits in names": lambda: folder("c4-train.0.jsonl", "c4-validation.0.jsonl"),
    "like splits": lambda: folder("train-00000-of-00001.jsonl", "train_gen-00000-of-00001.jsonl"),
    "downloaded": lambda: folder("train.jsonl.gz", ".cache/download/train.jsonl.gz.metadata"),
    "completions": lambda: write_lines(
        [{"prompt_ids": ROWS[0][:5], "completions": [[6], [7, 8]]}, {"input_ids": ROWS[2]}]
    ),
    "text": lambda: parquet({"text": list(map(words, ROWS))}),
    "preferences": lambda: write_lines(
        [{"prompt": words(ROWS[0][:5]), "chosen": "w6", "rejected": "w7 w8"}, {"text": "w9 w8 \ud800"}]
    ),
    "messages": lambda: write_lines({"messages": [{"role": words(r[:1]), "content": words(r[1:])}]} for r in ROWS),
    "answers that repeat the prompt": lambda: write_lines(
        [
            {"prompt": words(ROWS[0][1:5])}
            | {
                name: [message(row[:5]), message(row[5:])] for name, row in (("chosen", ROWS[0]), ("rejected", ROWS[1]))
            },
            {"text": words(ROWS[2])},
        ]
    ),
    "images": lambda: write_lines(
        {"messages": [{"content": [{"type": "image", "url": "a b"}, {"type": "text", "text": words(row)}]}]}
        for row in ROWS
    ),
}


def save_tokenizer():
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordLevel({f"w{i}": i for i in range(10)}, "w0"))
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    tokenizer.enable_truncation(2)
    tokenizer.save("tokenizer.json")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_sequences_and_shared_tokens(dcp, form):
    save_tokenizer()
    found = dcp(FORMS[form](), "--devices", 2, "--json")["dcp"]
    assert (found["sequences"], found["tokens"], found["shared_tokens"]) == (3, 16, pytest.approx(5))


@pytest.mark.parametrize(
    ("column", "values", "tokens"),
    [("text", ["1984", "mean", "a b"], 4), ("body", ["a b", "1984", "mean"], 4), ("size", ["1984", "16"], 2000)],
)
def test_a_column_is_all_text_or_all_lengths(dcp, column, values, tokens):
    save_tokenizer()
    Path("data.csv").write_text("\n".join([column, *values]))
    assert dcp("data.csv", "--column", column, "--json")["dcp"]["tokens"] == tokens


@pytest.mark.parametrize(
    "content",
    [
        "\ufeff# tokens\r\n6\r\n\r\n7.0 # x\r\n3",
        'name;Seq Len\n"a;\nb";6\n;7\nc;3\n;\n',
        "[6, 7,\n3]",
        '{"length": 6}\n7\n3',
        '{"num_tokens": [6, 7, 3]}',
    ],
)
def test_lengths_alone_will_do(dcp, tmp_path, content):
    (tmp_path / "input").write_bytes(content.encode())
    found = dcp("input", "--json")["dcp"]
    assert (found["sequences"], found["tokens"]) == (3, 16)


def test_a_json_list_is_read_in_less_memory_than_its_size(dcp, tmp_path):
    write_lines([[{"length": 1000 + i, "note": "x" * (i * 37 % 90000)} for i in range(600)]], "data.json")
    tracemalloc.start()
    found = dcp("data.json", "--json")["dcp"]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found["tokens"] == sum(range(1000, 1600))
    assert peak < (tmp_path / "data.json").stat().st_size / 3


def test_the_one_step_that_would_not_fit_is_found_among_many(dcp):
    flags = *CLUSTER, "--samples-per-device", 1, "--json"
    assert dcp(lengths_file([1000] * 8000), *flags)["fsdp"]["fits"]
    assert not dcp(lengths_file([1000] * 4000 + [200000] + [1000] * 3999), *flags)["fsdp"]["fits"]


def test_so_is_a_step_that_is_too_full_without_having_the_longest_sequence(dcp):
    lengths = [1000] * 4000 + [100001] + [1000] * 3999 + [100000] * 8
    flags = *CLUSTER, "--samples-per-device", 1, "--planned-steps", 2, "--json"
    alone = dcp(lengths_file(lengths[-8:]), *flags)["dcp"]["memory_bytes"]
    assert dcp(lengths_file(lengths), *flags)["dcp"]["memory_bytes"] == alone


def test_shared_prompts_are_found_in_each_planned_step_and_gain_what_they_save(dcp):
    rows = [[group] * 900 + [1000 + answer] * 100 for group in range(160) for answer in range(4)]
    flags = parquet({"input_ids": rows}, row_group_size=50), "--devices", 2, "--batch-tokens", 32000, "--json"
    shared, unshared = dcp(*flags)["dcp"], dcp(*flags, "--no-shared-prefixes")["dcp"]
    assert shared["shared_tokens"] == pytest.approx(32000 * 2700 / 4000)
    assert unshared["shared_tokens"] == 0
    assert 2.3 < shared["tokens_per_second"] / unshared["tokens_per_second"] < 4000 / 1300


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"num_attention_heads": None},
            "field 'num_attention_heads': expected a whole number, but the field is missing",
        ),
        ({"hidden_size": "big"}, "field 'hidden_size': expected a whole number from 1"),
        ({"num_hidden_layers": 0}, "field 'num_hidden_layers'"),
        ({"num_key_value_heads": 5}, "field 'num_key_value_heads': expected a divisor of the 32 heads"),
        ({"layer_types": ["linear_attention"] * 32}, "field 'layer_types': expected full, sliding or chunked"),
        ({"layer_types": ["sliding_attention"] * 32}, "field 'sliding_window'"),
        ({"tie_word_embeddings": "false"}, "field 'tie_word_embeddings': expected true or false"),
        ({"sliding_window": 9, "use_sliding_window": "no"}, "field 'use_sliding_window': expected true or false"),
        ({"text_config": "llama"}, "field 'text_config': expected an object"),
        ({"num_experts": 2, "num_experts_per_tok": 8}, "field 'num_experts_per_tok': expected at most the 2 experts"),
        ({"mamba_d_state": 16}, "field 'mamba_d_state'"),
        ({"is_encoder_decoder": True}, "field 'is_encoder_decoder'"),
    ],
)
def test_a_bad_config_names_the_file_the_field_and_what_was_expected(dcp, tmp_path, change, message):
    (tmp_path / "config.json").write_text(json.dumps(LLAMA | change))
    assert f"config.json: {message}" in dcp(lengths_file([5]), status=2)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", '{"length": 5}\n{"length": -1}', "a.jsonl:2: field 'length': expected a length"),
        ("a.jsonl", '{"input_ids": [1]}\n{"input_ids": null}', "a.jsonl:2: field 'input_ids': expected a list"),
        ("a.jsonl", '{"input_ids": [1, [2]]}', "field 'input_ids': expected a list of token ids"),
        ("a.jsonl", '{"input_ids": "1 2"}', "field 'input_ids': expected a list of token ids"),
        ("a.jsonl", '{"prompt_ids": [1], "completions": 3}', "field 'completions': expected a list"),
        ("a.jsonl", '{"input_ids": [1], "attention_mask": [1, 0]}', "'attention_mask' has values (2), not 1"),
        ("a.jsonl", '{"input_ids": [1], "seq_lengths": [2]}', "to add up to the row's 1 tokens"),
        ("a.jsonl", '{"body": "a", "id": 1}', "choose one with --column from 'body', 'id'"),
        ("a.jsonl", '{"length": 5}\n{"length": 5', "a.jsonl:2: expected a JSON object"),
        ("a.jsonl", '{"text": "a"}', "tokenizer.json: the data set has text"),
        ("a.jsonl", '{"input_ids": [1], "attention_mask": [Infinity]}', "a list of whole numbers in 'attention_mask'"),
        ("a.jsonl", '{"messages": [{"turn": 3}]}', "field 'messages': expected messages with text"),
        ("a.json", "[[1, 2], [3]]", "a.json, item 1: a bare list could be token ids or lengths"),
        ("a.csv", 'length,note\n1,"open\n2,b\n', "a.csv: expected CSV in which each quote closes"),
        ("a.npy", "PK\x03\x04", "a.npy: expected a NumPy array"),
        ("a.json", "[1, 2,, 3]", "a.json, item 3: expected a list in JSON"),
        ("a.json", "[1, 2", "a.json, item 2: expected a list in JSON"),
        ("a.jsonl", "[1, 2]\n[3]", "expected nothing after the list"),
        ("a.txt", "5\n1,024\n", "a.txt:2: field 'length': expected a length"),
        ("a.txt", "", "a.txt: expected samples with tokens"),
        ("a.csv", "id,length\n1,1,024\n", "a.csv:2: expected 2 fields"),
        ("a.csv", "name,length\na,4\nb,6\nTotal,10\n", "a.csv:4: this row says 'Total'"),
        ("a.parquet", "PAR1 and no more", "a.parquet: it cannot be read"),
        ("a.npy", "x", "a.npy: expected a NumPy array"),
    ],
)
def test_bad_data_names_the_file_the_field_and_what_was_expected(dcp, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    assert message in dcp(name, status=2)


def test_other_mistakes_are_named(dcp):
    data = parquet({"ids": [[1], None]})
    assert "data.parquet: there is no column 'id'; the columns are 'ids'" in dcp(data, "--column", "id", status=2)
    assert "data.parquet, row 2: field 'ids'" in dcp(data, "--column", "ids", status=2)
    assert "missing: it cannot be read: No such file" in dcp("missing", status=2)
    assert "h100" in dcp(data, "--profile", "h10", status=2)
    assert "--profile h100-sxm: expected p4de, h100" in dcp(data, "--profile", "h100-sxm", status=2)
    assert "hf download" in dcp(data, "--model", "owner/model", status=2)
    Path("deep.json").write_text("[" * 100000)
    assert "deep.json: expected a transformers config" in dcp(data, "--model", "deep.json", status=2)
    assert "deep.json: expected a profile" in dcp(data, "--profile", "deep.json", status=2)
    assert "would overwrite" in dcp(data, "--report", data, status=2)
    shards = folder("train_sft-00000-of-00001.jsonl", "train_gen-00000-of-00001.jsonl")
    assert "choose one of train_gen, train_sft with --split" in dcp(shards, status=2)
    assert "the disk is full" in dcp(lengths_file([5]), "--report", "/dev/full", status=1)


@pytest.mark.parametrize(
    ("change", "flags", "warning"),
    [
        ({}, [], None),
        ({"max_position_embeddings": 999}, ["--max-length", 1000], None),
        ({"max_position_embeddings": 999}, [], "64 of 64 sequences are longer than"),
        ({"model_type": "bert"}, [], "is not a family that the estimate was checked on"),
        ({"num_key_value_heads": None, "num_key_value_head": 8}, [], "is not read; did you mean"),
        ({}, ["--max-length", 999], "cut 64 of 64 lengths"),
        ({}, ["--split", "test"], "--split has no effect"),
        ({}, ["--tokenizer", "."], "--tokenizer has no effect"),
        ({}, ["--inter-node-gbs", 5], "--inter-node-gbs has no effect"),
        ({}, ["--nodes", 2, "--devices", 2, "--intra-node-gbs", 5], "--intra-node-gbs has no effect"),
        ({}, ["--nodes", 2], "--nodes alone means one GPU in each node"),
        ({}, ["--samples-per-device", 9], "the data fills only 64 of"),
        ({}, ["--batch-tokens", 200000], "the data fills only 64,000 of"),
    ],
)
def test_what_makes_the_answer_doubtful_is_a_warning_also_in_the_report(dcp, change, flags, warning):
    Path("config.json").write_text(json.dumps(LLAMA | change))
    assert "from 'length' in lengths.txt" in dcp(lengths_file([1000] * 64), *flags, "--report", "page.html")
    assert dcp.warnings.count("dcp: warning: ") == bool(warning)
    assert not warning or (warning in dcp.warnings and warning in Path("page.html").read_text())


def test_the_report_leads_with_the_answer(dcp, tmp_path):
    found = dcp(lengths_file([65536, *[512] * 128]), *CLUSTER, "--json", "--report", "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.split("<h1>")[1].startswith(found["dcp"]["verdict"])
    assert all(f"{each['tokens_per_second']:,.0f}" in page.split("<h2>")[0] for each in found.values())
    assert sorted(each.name for each in tmp_path.iterdir()) == ["config.json", "lengths.txt", "page.html"]
