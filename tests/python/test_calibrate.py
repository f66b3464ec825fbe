"""The calibration under torchrun. No test here depends on how long anything takes."""

import json
import os
from types import SimpleNamespace

import dcp_attn
import pytest
import torch.distributed as dist
from dcp_attn import calibrate
from ranks import on_ranks


def test_the_rates_of_a_known_machine_are_found():
    """It has 2 TFLOP/s forward and 1 backward, edges of 40 pairs, and links of 3 GB/s and 20 microseconds."""

    def attention_seconds(lengths):
        pairs = 8 * sum(n * (n + 1) / 2 + 2 * 40 * n for n in lengths)
        return pairs * 4 * 128 / 2e12, pairs * 10 * 128 / 1e12

    job = SimpleNamespace(shape={"heads": 8, "head_dim": 128, "value_dim": 128}, attention_seconds=attention_seconds)
    job.exchange_seconds = lambda pairs, size: 2e-5 + len(pairs) * size / 3e9
    rates = calibrate._kernel_rates(job)
    assert [rates[name] for name in ("forward_tflops", "backward_tflops", "edge_pairs")] == pytest.approx([2, 1, 40])
    assert calibrate._link_rates(job, [(0, 2), (1, 3)]) == pytest.approx((3, 2e-5), rel=0.01)


@on_ranks(3, group=False)
def test_it_measures_both_links_and_writes_a_profile_that_plans(tmp_path, monkeypatch):
    rank, links, link_rates = int(os.environ["RANK"]), [], calibrate._link_rates
    monkeypatch.setenv("GROUP_RANK", str(rank // 2))
    monkeypatch.setattr(calibrate, "_PROBE_SECONDS", 0)
    monkeypatch.setattr(calibrate, "_MAX_BYTES", 1 << 20)
    monkeypatch.setattr(calibrate, "_link_rates", lambda job, pairs: links.append(pairs) or link_rates(job, pairs))
    path = tmp_path / "cluster.json"
    assert calibrate.main(["--output", str(path), "--heads", "2", "--head-dim", "16"]) == 0
    assert links == [[(0, 1)], [(0, 2)]]
    assert not dist.is_initialized()
    if rank == 0:
        profile = json.loads(path.read_text())
        assert "ranks in 2 node(s)" in profile["note"]
        slower = profile | {"forward_tflops": profile["forward_tflops"] / 1000}
        assert (
            dcp_attn.plan([4096], profile=path).predicted_seconds
            < dcp_attn.plan([4096], profile=slower).predicted_seconds
        )


def test_it_says_how_to_start_it(capsys):
    with pytest.raises(SystemExit, match="2"):
        calibrate.main([])
    assert "with torchrun" in capsys.readouterr().err
