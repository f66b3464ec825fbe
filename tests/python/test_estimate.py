"""dcp estimate. bench/estimate.py compares it with measured training, and times it."""

import gzip
import json
import random
from pathlib import Path

import datasets
import numpy as np
import peft
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tokenizers
import torch
import transformers
from dcp_attn._estimate import answer, files, model
from dcp_attn._estimate.command import main
from torch.utils.flop_counter import FlopCounterMode

LLAMA = {"model_type": "llama", "hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32}
LLAMA |= {"num_attention_heads": 32, "num_key_value_heads": 8, "vocab_size": 128256}
CLUSTER = ["--nodes", 2, "--devices-per-node", 4, "--profile", "h100"]
ROWS = [[1, 2, 3, 4, 5, 6], [1, 2, 3, 4, 5, 7, 8], [9, 8, 7]]  # 16 tokens, of which the second row shares 5
TINY = {"vocab_size": 96, "hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 2, "pad_token_id": 0}
TINY |= {"num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8}
read_models = {}


def read_model_once(name, dtype, warn):
    """For each config, since most tests have the same."""
    if name != "." or json.loads(Path("config.json").read_text()) != LLAMA:
        return model.read_model(name, dtype, warn)
    if dtype not in read_models:
        read_models[dtype] = model.read_model(name, dtype, warn)
    return read_models[dtype]


@pytest.fixture
def dcp(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(answer, "read_model", read_model_once)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path.parent / "cache")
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


EXPERTS = {"num_experts_per_tok": 2, "moe_intermediate_size": 16}
FAMILIES = {
    "llama": {"tie_word_embeddings": True},
    "gpt2": {"attn_pdrop": 0},
    "mixtral": {"num_local_experts": 8, "num_experts_per_tok": 2},
    "qwen2_moe": EXPERTS | {"num_experts": 8, "shared_expert_intermediate_size": 24, "mlp_only_layers": [0]},
    "glm4_moe": EXPERTS | {"n_routed_experts": 8},
    "gemma4_text": {"enable_moe_block": True, "num_experts": 8, "top_k_experts": 2, "moe_intermediate_size": 16}
    | {"global_head_dim": 16, "vocab_size_per_layer_input": 96, "hidden_size_per_layer_input": 8},
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_parameters_are_those_that_pytorch_counts_and_multiplies_by(tmp_path, family):
    config = transformers.AutoConfig.for_model(family, **TINY | FAMILIES[family])
    config.save_pretrained(tmp_path)
    built = transformers.AutoModelForCausalLM.from_config(config, experts_implementation="eager")
    with FlopCounterMode(display=False) as counter:
        built(torch.arange(1, 11)[None])
    flops = counter.get_flop_counts()["Global"]
    products = flops.get(torch.ops.aten.mm, 0) + flops.get(torch.ops.aten.addmm, 0)
    found = model.read_model(str(tmp_path), torch.bfloat16, pytest.fail)
    assert found.parameters == sum(p.numel() for p in built.parameters())
    assert found.active_parameters + found.hidden * found.vocabulary == products / 20


def test_lora_trains_what_peft_does_and_saves_a_product_in_four(dcp):
    with torch.device("meta"):
        built = transformers.LlamaForCausalLM(transformers.LlamaConfig(**LLAMA | {"num_hidden_layers": 1}))
        adapted = peft.get_peft_model(built, peft.LoraConfig(r=16, target_modules="all-linear"))
    trained = 32 * adapted.get_nb_trainable_parameters()[0]
    flags = lengths_file([64]), "--devices", 1, "--device-tflops", 1, "--ddp", "--json"
    full, lora, both = (dcp(*flags, *more)["fsdp"] for more in ([], ["--lora-rank", 16], ["--reference"]))
    assert full["memory_bytes"] - lora["memory_bytes"] == pytest.approx(14 * full["parameters"] - 16 * trained)
    assert both["memory_bytes"] - full["memory_bytes"] == pytest.approx(2 * full["parameters"])
    assert lora["step_seconds"] / full["step_seconds"] == pytest.approx(3 / 4, abs=0.03)
    assert both["step_seconds"] / full["step_seconds"] == pytest.approx(5 / 4, abs=0.03)


def with_config(family, **fields):
    transformers.AutoConfig.for_model(family, **fields).save_pretrained(".")
    return write_lines({"input_ids": [1] * 400 + [2 + i] * 100} for i in range(8)), "--samples-per-device", 1, "--json"


def test_a_hybrid_shares_and_a_model_that_cannot_be_split_does_not(dcp):
    hybrid = with_config("qwen3_5_text", **TINY, layer_types=["linear_attention", "full_attention"])
    assert dcp(*hybrid)["dcp"]["shared_tokens"] == 7 * 400
    for family in ("bloom", "openai-gpt"):
        found = dcp(*with_config(family, vocab_size=96, hidden_size=48, num_attention_heads=4))["dcp"]
        assert (found["shared_tokens"], found["helps"]) == (0, False)
        assert "DCP cannot split this model's documents" in dcp.warnings


def test_a_model_that_dcp_refuses_is_counted_and_gains_nothing(dcp, monkeypatch):
    def refuse(_):
        raise ValueError("DCP cannot run LlamaForCausalLM: it is odd")

    flags = with_config("llama", **TINY)
    usual = dcp(*flags)
    monkeypatch.setattr(model, "describe", refuse)
    found = dcp(*flags)
    assert found["fsdp"] == usual["fsdp"]
    assert found["dcp"]["verdict"].startswith("DCP cannot train this on GPUs: it is odd")
    assert not found["dcp"]["helps"]


def test_what_no_gpu_kernel_serves_is_no_gain(dcp):
    found = dcp(*with_config("llama", **TINY | {"head_dim": 512}))["dcp"]
    assert found["verdict"].startswith("DCP cannot train this on GPUs: its heads have 512 dimensions")
    assert not found["helps"]


def test_one_gpus_step_is_the_flops_that_pytorch_counts(dcp, tmp_path):
    config = transformers.LlamaConfig(**LLAMA | {"num_hidden_layers": 2})
    config.save_pretrained(tmp_path)
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        built = transformers.LlamaForCausalLM(config)
        hidden = built.model.embed_tokens(torch.zeros(1, 4096, dtype=torch.int64))
        outputs = [
            each(torch.empty(4096, each.in_features, requires_grad=True))
            for each in built.modules()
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
    assert padded / free == pytest.approx(2, rel=0.04)  # the output layer skips the padding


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
    "json lines": lambda: write_lines({"input_ids": row, "score": 0.5} for row in ROWS),
    "gzip": lambda: write_lines(({"input_ids": row} for row in ROWS), "data.jsonl.gz"),
    "json list": lambda: write_lines([[{"input_ids": row} for row in ROWS]], "data.json"),
    "floats": lambda: parquet({"input_ids": [list(map(float, row)) for row in ROWS]}),
    "saved": lambda: saved(as_data_set()),
    "saved with splits": lambda: saved(datasets.DatasetDict(test=as_data_set().select([0]), train=as_data_set())),
    "splits in folders": lambda: folder("en/train/0.jsonl", "en/test/0.jsonl"),
    "splits in names": lambda: folder("c4-train.0.jsonl", "c4-validation.0.jsonl"),
    "like splits": lambda: folder("data/train-00000-of-00001.jsonl", "data/train_gen-00000-of-00001.jsonl"),
    "downloaded": lambda: folder("train.jsonl.gz", ".cache/download/train.jsonl.gz.metadata"),
    "a name like a pattern": lambda: write_lines(({"input_ids": row} for row in ROWS), "data[1].jsonl"),
    "completions": lambda: write_lines(
        [{"prompt_ids": ROWS[0][:5], "completions": [[6], [7, 8]]}, {"input_ids": ROWS[2]}]
    ),
    "text": lambda: parquet({"text": list(map(words, ROWS))}),
    "preferences": lambda: write_lines(
        [{"prompt": words(ROWS[0][:5]), "chosen": " w6", "rejected": " w7 w8"}, {"text": words(ROWS[2])}]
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


TEMPLATE = (
    "{% if tools %}{{ tools | tojson }} {% endif %}{% for each in messages %}{{ each.role }} {{ each.content }} "
    "{% for call in each.tool_calls %}{{ call.function.arguments.thing }} {% endfor %}end {% endfor %}"
    "{% if add_generation_prompt %}assistant {% endif %}"
)
TOOLS = [{"type": "function", "function": {"name": "find", "description": "Finds a thing."}}]
CALL = {"role": "assistant", "tool_calls": [{"function": {"arguments": '{"thing": "a red kettle"}'}}]}


def said(role, text):
    return [{"role": role, "content": text}]


def shared(role, text):
    return {"from": role, "value": text}


ASKED, YES, NO = said("user", "say it\nplease"), said("assistant", "yes"), said("assistant", "no not now")
ALPACA = {"instruction": "say it", "input": "please"}
START = "user say it please end assistant "
ONE, PAIR = [START + "yes end"], [START + "yes end", START + "no not now end"]
RECORDS = {
    "alpaca": (ALPACA | {"output": "yes"}, ONE),
    "alpaca with all fields": (
        ALPACA | {"output": "yes", "system": "be brief", "history": [["hello", "good day"]]},
        ["system be brief end user hello end assistant good day end " + ONE[0]],
    ),
    "alpaca pairs": (ALPACA | {"output": "yes", "chosen": "yes", "rejected": "no not now"}, PAIR),
    "alpaca pairs in a list": (ALPACA | {"output": ["yes", "no not now"]}, PAIR),
    "sharegpt": ({"conversations": [shared("human", "say it please"), shared("gpt", "yes")]}, ONE),
    "sharegpt pairs": (
        {"conversations": [shared("human", "say it please")], "tools": json.dumps(TOOLS)}
        | {"chosen": shared("gpt", "yes"), "rejected": shared("gpt", "no not now")},
        [f"{json.dumps(TOOLS)} {each}" for each in PAIR],
    ),
    "openai": ({"messages": [*ASKED, CALL], "tools": TOOLS}, [f"{json.dumps(TOOLS)} {START} a red kettle end"]),
    "openai functions": (
        {"messages": [*ASKED, {"role": "assistant", "function_call": CALL["tool_calls"][0]["function"]}]}
        | {"functions": TOOLS},
        [f"{json.dumps(TOOLS)} {START} a red kettle end"],
    ),
    "orca pairs": ({"system": "", "question": "say it please", "chosen": "yes", "rejected": "no not now"}, PAIR),
    "openai pairs": ({"input": {"messages": ASKED}, "preferred_output": YES, "non_preferred_output": NO}, PAIR),
    "parts": ({"messages": said("user", [{"type": "text", "text": "say it please"}]) + YES}, ONE),
    "trl": ({"prompt": ASKED, "completion": YES}, ONE),
    "trl pairs": ({"prompt": ASKED, "chosen": YES, "rejected": NO}, PAIR),
    "trl pairs without a prompt": ({"chosen": ASKED + YES, "rejected": ASKED + NO}, PAIR),
    "trl completions": ({"prompt": ASKED, "completions": [YES, NO]}, PAIR),
    "plain text ends": ({"prompt": "say it", "completion": " yes"}, ["say it yes <eos>"]),
}


def save_chat_tokenizer(template=TEMPLATE):
    known = "<unk> <eos> user assistant system end say it please yes no not now"
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({x: i for i, x in enumerate(known.split())}, "<unk>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    made = transformers.PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<eos>", chat_template=template)
    made.save_pretrained("chat")
    return "--tokenizer", "chat", "--devices", 1, "--json"


def assert_rows(found, rows):
    rows = [row.split() for row in rows]
    prefixes = {tuple(row[: end + 1]) for row in rows for end in range(len(row))}
    assert (found["sequences"], found["tokens"]) == (len(rows), sum(map(len, rows)))
    assert found["tokens_computed"] == len(prefixes)


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_is_rendered_by_the_chat_template(dcp, name):
    record, rows = RECORDS[name]
    assert_rows(dcp(write_lines([record]), *save_chat_tokenizer())["dcp"], rows)
    assert "not counted" not in dcp.warnings


def test_an_agents_episode_gives_a_row_for_each_turn(dcp):
    data = write_lines([{"messages": ASKED + YES + said("user", "now") + NO}])
    rows = [ONE[0], ONE[0] + " user now end assistant no not now end"]
    assert_rows(dcp(data, "--row-per-turn", *save_chat_tokenizer())["dcp"], rows)


@pytest.mark.parametrize(
    ("record", "names"),
    [
        ({"text": "yes", "title": "say it"}, "'title'"),
        ({"length": 5, "text": "say it"}, "'text'"),
        ({"messages": [ASKED[0] | {"reasoning": "think"}]}, "'messages.reasoning'"),
        ({"messages": [*ASKED, CALL], "tools": TOOLS}, "'messages.tool_calls', 'tools'"),
        ({"messages": ASKED, "images": ["a.png"]}, "'images'"),
    ],
)
def test_text_that_is_not_counted_is_named(dcp, record, names):
    dcp(write_lines([record]), *save_chat_tokenizer("{% for each in messages %}{{ each.content }}{% endfor %}"))
    assert f"the text of {names} is not counted" in dcp.warnings


def test_columns_can_be_named_in_order(dcp):
    data, flags = write_lines([{"answer": "yes", "question": "say it"}]), save_chat_tokenizer()
    assert "as --column A,B from 'answer', 'question'" in dcp(data, *flags, status=2)
    assert_rows(dcp(data, *flags, "--column", "question,answer")["dcp"], ["say it yes <eos>"])


def test_text_is_shuffled_as_a_trainer_would_and_tokens_are_not(dcp):
    draw = random.Random(0)
    rows = [[*prompt, i] for _ in range(32) for prompt in [draw.choices(range(10), k=20)] for i in range(4)]
    flags = "--devices", 2, "--samples-per-device", 2, "--json"
    save_tokenizer()
    tokens, text = write_lines({"input_ids": x} for x in rows), parquet({"text": list(map(words, rows))})
    for data, more in ((tokens, []), (text, ["--no-shuffle"]), (text, ["--group-size", 4])):
        assert dcp(data, *flags, *more)["dcp"]["shared_tokens"] == 3 * 20
    for data, more in ((tokens, ["--shuffle"]), (text, [])):
        assert dcp(data, *flags, *more)["dcp"]["shared_tokens"] < 10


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
        '{"length": 6, "note": NaN}\n{"length": "7", "note": "\\ud800"}\n{"length": 3}',
        "A title\nname,tokens (all)\na,6\nb,7\nc,3\nTotal,16",
        "[6 7 3]",
    ],
)
@pytest.mark.parametrize("name", ["input", "input.csv"])
def test_lengths_are_read_as_dcp_plan_reads_them(dcp, content, name):
    Path(name).write_bytes(content.encode())
    found = dcp(name, "--devices", 1, "--json")["dcp"]
    assert (found["sequences"], found["tokens"]) == (3, 16)


def test_tokens_that_only_dcp_plan_can_read_count_as_lengths(dcp):
    found = dcp(write_lines({"input_ids": row, "note": "\ud800"} for row in ROWS), "--json")["dcp"]
    assert (found["tokens"], found["shared_tokens"]) == (16, 0)
    assert "only lengths are read" in dcp.warnings


def test_plain_lengths_need_no_c_command(dcp, monkeypatch):
    monkeypatch.setattr(files, "_COMMAND", Path("missing"))
    assert dcp(lengths_file([6, 7, 3]), "--json")["dcp"]["tokens"] == 16
    Path("table.txt").write_text("length\n6")
    assert "Without Jansson and libcsv" in dcp("table.txt", status=2)


def test_the_warnings_of_dcp_plan_are_passed_on(dcp):
    dcp(write_lines([{"length": 5}, {"input_ids": [1, 2], "attention_mask": [[1, 0]]}]))
    assert "padding may be counted" in dcp.warnings


def test_a_line_within_the_limit_is_read_however_long(dcp):
    data = write_lines([{"input_ids": [123456] * 200_000, "labels": None}, {"input_ids": [123456] * 50}])
    found = dcp(data, "--json")["dcp"]
    assert (found["tokens"], found["shared_tokens"]) == (200_050, 50)


def test_a_line_past_the_limit_is_refused(dcp):
    with gzip.open("long.jsonl.gz", "wt", 1) as file:
        file.write('{"text": "a"}\n{"text": "' + "a" * files.MAX_LINE_BYTES + '"}')
    assert "long.jsonl.gz:2: the line is past the limit of 64 MiB" in dcp("long.jsonl.gz", status=2)


def test_the_batch_size_counts_completions_and_pairs(dcp):
    groups = [{"prompt_ids": [i] * 400, "completions": [[100 + j] * 50 for j in range(8)]} for i in range(4)]
    flags = "--devices", 2, "--samples-per-device", 1, "--json"
    # Two rows of 450 tokens in a step share one prompt. With accumulation, a pass of 900 tokens holds a whole group.
    for more, step, computed, passes in (([], 900, 500, 1), (["--accumulation-steps", 8], 7200, 1600, 2)):
        found = dcp(write_lines(groups), *flags, *more)["dcp"]
        assert (found["step_tokens"], found["tokens_computed"], found["passes"]) == (step, computed, passes)
    prompts = write_lines([{"prompt_ids": each["prompt_ids"]} for each in groups], "prompts.jsonl")
    assert "give --group-size and --completion-tokens" in dcp(prompts, *flags, status=2)
    assert dcp(prompts, *flags, *more, "--group-size", 8, "--completion-tokens", 50)["dcp"] == found
    pairs = write_lines({"prompt_ids": [i] * 400, "chosen_ids": [8] * 50, "rejected_ids": [9] * 50} for i in range(4))
    found = dcp(pairs, *flags)["dcp"]
    assert (found["step_tokens"], found["tokens_computed"]) == (1800, 1000)


def test_generation_takes_as_long_with_dcp(dcp):
    data = write_lines({"prompt_ids": [i] * 4000, "completions": [[100 + j] * 50 for j in range(8)]} for i in range(2))
    flags = data, "--devices", 2, "--samples-per-device", 1, "--accumulation-steps", 8, "--json"
    alone, whole = dcp(*flags), dcp(*flags, "--generation-share", 0.75)
    for name in alone:
        assert whole[name]["step_seconds"] == pytest.approx(
            alone[name]["step_seconds"] + 3 * alone["fsdp"]["step_seconds"]
        )


def test_it_ends_with_a_line_whose_budget_fits(dcp):
    flags = lengths_file([262144] * 8), "--samples-per-device", 1, "--max-length", 262144
    found = dcp(*flags, "--json")
    assert [found[name]["fits"] for name in found] == [True, False, True]
    assert (found["dcp"]["max_tokens"], found["dcp"]["passes"]) == (65536, 4)
    assert dcp(*flags).endswith("\ndcp_attn.hf.parallelize(trainer, max_tokens=65536)\n")
    assert "--max-tokens 1000 is too small" in dcp(*flags, "--max-tokens", 1000, status=2)
    assert dcp(lengths_file([512] * 8), *flags[1:]).endswith("\ndcp_attn.hf.parallelize(trainer)\n")


def test_the_one_step_that_would_not_fit_is_found_among_many(dcp):
    flags = *CLUSTER, "--samples-per-device", 1, "--json"
    assert dcp(lengths_file([1000] * 8000), *flags)["fsdp"]["fits"]
    assert not dcp(lengths_file([1000] * 4000 + [200000] + [1000] * 3999), *flags)["fsdp"]["fits"]


def test_so_is_a_step_that_is_too_full_without_having_the_longest_sequence(dcp):
    lengths = [1000] * 4000 + [100001] + [1000] * 3999 + [100000] * 8
    flags = *CLUSTER, "--samples-per-device", 1, "--planned-steps", 2, "--json"
    alone = dcp(lengths_file(lengths[-8:]), *flags)["dcp"]["memory_bytes"]
    assert dcp(lengths_file(lengths), *flags)["dcp"]["memory_bytes"] == pytest.approx(alone, rel=0.01)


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
        ({"hidden_size": "big"}, "hidden_size"),
        ({"num_hidden_layers": 10**9}, "field 'num_hidden_layers': expected a whole number from 1 to 10000"),
        ({"num_key_value_heads": 5}, "heads"),
        ({"model_type": "lama"}, "has no model 'lama'"),
        ({"model_type": "vit"}, "'vit' is no language model"),
        ({"model_type": "mixtral", "num_local_experts": 2, "num_experts_per_tok": 8}, "there are only 2"),
    ],
)
def test_a_bad_config_names_the_file_the_field_and_what_was_expected(dcp, tmp_path, change, message):
    (tmp_path / "config.json").write_text(json.dumps(LLAMA | change))
    error = dcp(lengths_file([5]), "--model", "config.json", status=2)
    assert "dcp: config.json" in error
    assert message in error


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", '{"length": 5}\n{"length": -1}', 'a.jsonl:2: "length": the length -1 is negative'),
        ("a.jsonl", '{"input_ids": [1]}\n{"input_ids": null}', "a.jsonl, record 2: expected a column 'input_ids'"),
        ("a.jsonl", '{"input_ids": "1 2"}', "record 1: field 'input_ids': expected a list of whole numbers"),
        ("a.jsonl", '{"prompt_ids": [1], "completions": 3}', "field 'completions': expected a list"),
        ("a.jsonl", '{"input_ids": [1], "attention_mask": [1, 0]}', "'attention_mask': expected 1 values"),
        ("a.jsonl", '{"input_ids": [1], "seq_lengths": [2]}', "seq_lengths"),
        ("a.jsonl", '{"text": "a"}\n{"text": "b', "a.jsonl: datasets cannot read it as json"),
        ("a.jsonl", '{"text": "a"}', "record 1: it has text, and the tokenizer tokenizer.json cannot be loaded"),
        ("a.jsonl", '{"messages": [{"turn": 3}]}', "record 1: expected messages with text"),
        ("a.jsonl", '{"instruction": "a", "output": "b", "history": 5}', "record 1: field 'history': expected a list"),
        ("a.json", "[[1, 2], [3]]", "a.json:1: expected a length, but found a list"),
        ("a.txt", "5\n1,024\n", "a.txt:2: '1,024' is ambiguous"),
        ("a.txt", "0", "a.txt: expected samples with tokens"),
        ("a.csv", "id,length\n1,1,024\n", "a.csv:2: it has 3 fields"),
        ("a.csv", "id,body\n1,a\n", "--column A,B"),
        ("a.parquet", "PAR1 and no more", "a.parquet: datasets cannot read it as parquet"),
    ],
)
def test_bad_data_names_the_file_the_field_and_what_was_expected(dcp, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    assert message in dcp(name, status=2)


def test_other_mistakes_are_named(dcp):
    data = parquet({"ids": [[1], None]})
    assert "record 1: there is no column 'id'; the columns are 'ids'" in dcp(data, "--column", "id", status=2)
    assert "data.parquet, record 2: there is no column 'ids'" in dcp(data, "--column", "ids", status=2)
    assert "missing: there is no such file" in dcp("missing", status=2)
    assert "h100" in dcp(data, "--profile", "h10", status=2)
    assert "--profile h100-sxm: expected p4de, h100" in dcp(data, "--profile", "h100-sxm", status=2)
    assert "lost.json: there is no such file" in dcp(data, "--model", "lost.json", status=2)
    Path("deep.json").write_text("[" * 100000)
    assert "dcp: deep.json: " in dcp(data, "--model", "deep.json", status=2)
    assert "deep.json: expected a profile" in dcp(data, "--profile", "deep.json", status=2)
    assert "would overwrite" in dcp(data, "--report", data, status=2)
    shards = folder("data/train_sft-00000-of-00001.jsonl", "data/train_gen-00000-of-00001.jsonl")
    assert "train_gen, train_sft with --split" in dcp(shards, status=2)
    assert "the disk is full" in dcp(lengths_file([5]), "--report", "/dev/full", status=1)


@pytest.mark.parametrize(
    ("change", "flags", "warning"),
    [
        ({}, [], None),
        ({"max_position_embeddings": 999}, ["--max-length", 1000], None),
        ({"max_position_embeddings": 999}, [], "64 of 64 sequences are longer than"),
        ({"num_key_value_heads": None, "num_key_value_head": 8}, [], "so transformers"),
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
    Path("config.json").write_text(json.dumps({name: x for name, x in (LLAMA | change).items() if x}))
    assert "from the lengths in lengths.txt" in dcp(lengths_file([1000] * 64), *flags, "--report", "page.html")
    assert dcp.warnings.count("dcp: warning: ") == bool(warning)
    assert not warning or (warning in dcp.warnings and warning in Path("page.html").read_text())


def test_the_report_leads_with_the_answer(dcp, tmp_path):
    found = dcp(lengths_file([65536, *[512] * 128]), *CLUSTER, "--json", "--report", "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.split("<h1>")[1].startswith(found["dcp"]["verdict"])
    assert all(f"{each['tokens_per_second']:,.0f}" in page.split("<h2>")[0] for each in found.values())
    assert sorted(each.name for each in tmp_path.iterdir()) == ["config.json", "lengths.txt", "page.html"]
