import json

import numpy as np
import pytest
from conftest import ROOT
from numpy_attention import causal

CLUSTER = ["--nodes", 2, "--devices-per-node", 2]
DATA = ROOT / "tests/data"


def test_the_placement_covers_each_token_and_pair_once(dcp, tmp_path):
    lengths = [700, 90, 333]
    flags = ["--mask", "window:size=200", "--strategy", "all", "--block-size", 64, "--device-tflops", 0.1]
    results = dcp.json("plan", "--lengths", "700,90,333", "--placement", "p.jsonl", *flags, *CLUSTER)
    placements = [json.loads(line) for line in (tmp_path / "p.jsonl").read_text().splitlines()]
    assert len(results) == len(placements) == 10
    first, mask = np.cumsum([0, *lengths]), causal(lengths, 200)
    for result, placement in zip(results, placements, strict=True):
        held, covered = np.zeros(first[-1], int), np.zeros((8, first[-1], first[-1]), np.int8)
        for s, start, end, _ in placement["tokens"]:
            held[first[s] + start : first[s] + end] += 1
        for s, h0, h1, q0, q1, k0, k1, _ in placement["tiles"]:
            covered[h0:h1, first[s] + q0 : first[s] + q1, first[s] + k0 : first[s] + k1] += 1
        assert (held == 1).all()
        assert (covered[:, mask] == 1).all()
        messages = placement["transfers"]["forward"] + placement["transfers"]["backward"]
        assert result["bytes"] == sum(size for _, _, size in messages)
        assert result["inter_node_bytes"] == sum(size for a, b, size in messages if a // 2 != b // 2)


def test_the_table_compares_with_static_schemes_unasked(dcp):
    table = dcp("plan", "--lengths", "30000,2000,500", *CLUSTER).stdout
    assert all(words in table for words in ("auto ", "zigzag ", "usp ", "hybrid ", "packed ", "as fast as", "for A100"))
    assert [r["strategy"] for r in dcp.json("plan", "--lengths", "30000,2000,500", *CLUSTER)] == ["auto"]


def test_priced_tokens_stay_uneven_on_a_slow_link(dcp):
    flags = ["run", "--lengths", "300,200", "--nodes", 2, "--inter-node-gbs", 1e-4, "--token-flops", 2e8]
    (free,), (bounded,) = dcp.json(*flags), dcp.json(*flags, "--max-tokens", 275)
    assert (free["bytes"], free["token_imbalance"]) == (0, 1.2)
    assert free["layer_seconds"] == pytest.approx(free["predicted_seconds"] + 300 * 2e8 / 200e12)
    assert bounded["token_imbalance"] <= 1.1
    assert bounded["layer_seconds"] > free["layer_seconds"]


def test_saved_plans_load_run_and_show(dcp, tmp_path):
    (tmp_path / "lengths").write_text("300\n200\n400\n")
    made = dcp.json("plan", "lengths", "--batch-tokens", 500, "--strategy", "auto,ring", "--save", "p.dcp", *CLUSTER)
    keys = ("batch", "strategy", "plan_hash", "predicted_seconds", "bytes", "scratch_bytes")
    for command in ("plan", "run"):
        loaded = dcp.json(command, "--load", "p.dcp")
        assert [[r[k] for k in keys] for r in loaded] == [[r[k] for k in keys] for r in made]
    assert dcp("plan", "--load", "p.dcp", "--batches", 1).stderr == ""
    assert "do not change with --profile --mask;" in dcp("plan", "p.dcp", "--profile=h100", "--mask", "full").stderr
    listing = dcp("show", "--load", "p.dcp", "--device", 3).stdout
    assert all(word in listing for word in ("attention", "reduce", "copy", "launch", "wait", "send to device 0"))
    data = bytearray((tmp_path / "p.dcp").read_bytes())
    data[300] ^= 1
    (tmp_path / "p.dcp").write_bytes(data)
    assert "checksum" in dcp.refuses("run", "--load", "p.dcp")


def test_a_plan_of_format_1_still_runs(dcp):
    results = dcp.json("run", "--load", DATA / "plans-v1.dcp")
    assert [(r["strategy"], r["tokens"], r["devices"]) for r in results] == [("auto", 260, 4), ("usp", 260, 4)]
    assert all(r["max_error"] < 2e-2 and r["bytes"] > 0 for r in results)


def test_a_plan_of_format_2_still_runs(dcp):
    results = dcp.json("run", "--load", DATA / "plans-v2.dcp")
    assert [r["strategy"] for r in results] == ["auto", "usp", "hybrid", "document", "hypergraph"]
    assert all(r["max_error"] < 2e-2 and r["bytes"] > 0 and r["tokens"] == 260 for r in results)


def test_a_profile_of_format_1_sets_the_rates(dcp):
    (result,) = dcp.json("plan", "--lengths", 10000, "--mask", "full", "--profile", DATA / "profile-v1.json")
    assert result["predicted_forward_seconds"] == pytest.approx(1e8 * 8 * 512 / 0.25e12, rel=0.02)
    assert result["predicted_backward_seconds"] == pytest.approx(1e8 * 8 * 1280 / 0.5e12, rel=0.02)


def test_presets_and_flags_set_the_rates(dcp):
    def seconds(*flags):
        return dcp.json("plan", "--lengths", 100000, *flags)[0]["predicted_seconds"]

    assert seconds() / seconds("--profile", "h100") == pytest.approx(
        (4 / 200 + 10 / 170) / (4 / 585 + 10 / 425), rel=0.02
    )
    assert seconds("--device-tflops", 100) / seconds("--device-tflops", 200) == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"inter_node_gb": 3}', "did you mean 'inter_node_gbs'"),
        ('{"overlap_share": 2}', "from 0 to 1"),
        ('{"version": 2}', "version 1"),
        ('{\n"memory_gbs": ,\n}', "profile.json:2:"),
        ("[]", "JSON object"),
    ],
)
def test_a_bad_profile_is_refused(dcp, tmp_path, text, words):
    (tmp_path / "profile.json").write_text(text)
    assert words in dcp.refuses("plan", "--lengths", 9, "--profile", "profile.json")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--stratgy auto", "did you mean '--strategy'"),
        ("--strategy zigzak", "did you mean 'zigzag'"),
        ("--mask lamda", "did you mean 'lambda'"),
        ("--dtype fp8", "--dtype"),
        ("--devices 0", "from 1 to 16384"),
        ("--devices 2.5", "whole number"),
        ("--devices", "needs a value"),
        ("--nodes 200 --devices-per-node 200", "past the limit"),
        ("--devices 8 --nodes 3", "must divide"),
        ("--heads 8 --kv-heads 3", "must divide"),
        ("--devices 3 --strategy ulysses", "to divide the heads"),
        ("--devices 2 --max-tokens 49", "100 tokens on 2 devices put 50 on one, and max_tokens allows 49"),
        ("--devices 2 --max-tokens 99 --strategy packed", "gives a device 100 tokens, and max_tokens allows 99"),
        ("--token-flops -1", "--token-flops"),
        ("--repeat 2", "not a flag of dcp plan"),
        ("--lengths 1,024", "separators"),
        ("--lengths 5,-1", "negative"),
        ("--lengths 70000000", "past the limit"),
        ("--save missing/p.dcp", "cannot write"),
        ("file.txt", "give one of"),
    ],
)
def test_a_bad_flag_is_refused(dcp, flags, words):
    assert words in dcp.refuses("plan", "--lengths", 100, *flags.split())


def test_all_leaves_out_what_cannot_apply(dcp):
    done = dcp("plan", "--lengths", 100, "--devices", 3, "--strategy", "all", "--json")
    assert len(done.stdout.splitlines()) == 9
    assert "leaving out ulysses" in done.stderr


def test_a_failure_leaves_the_old_file_and_no_other(dcp, tmp_path):
    (tmp_path / "lengths").write_text("100\n100\n100\nmany\n")
    (tmp_path / "p.dcp").write_text("old")
    dcp("plan", "lengths", "--batch-tokens", 100, "--save", "p.dcp", "--placement", "p.jsonl", status=2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["lengths", "p.dcp"]
    assert (tmp_path / "p.dcp").read_text() == "old"


def test_an_estimate_is_near_the_plan_and_on_its_fast_side(dcp):
    flags = ["--lengths", "90000,30000", "--nodes", 4, "--devices-per-node", 4, "--strategy", "zigzag,usp,allgather"]
    for built, estimated in zip(dcp.json("plan", *flags), dcp.json("plan", *flags, "--estimate"), strict=True):
        assert 0.75 < estimated["predicted_seconds"] / built["predicted_seconds"] < 1.03
        assert (estimated["method"], estimated["pairs"], "bytes" in estimated) == ("estimate", built["pairs"], False)
    assert "makes no plans" in dcp.refuses("plan", *flags, "--estimate", "--save", "plans")
