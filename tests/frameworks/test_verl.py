import subprocess
import sys

import agent_turns
import jobs
import pytest
import tomllib
import torch

ACTOR = "actor_rollout_ref.actor"
FSDP2 = [f"{name}.strategy=fsdp2" for name in (ACTOR, "actor_rollout_ref.ref", "critic")]


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """The entry point is declared here too, so that the package need not be installed."""
    folder = tmp_path_factory.mktemp("verl")
    plugins = tomllib.loads((jobs.ROOT / "pyproject.toml").read_text())["project"]["entry-points"]["verl.plugins"]
    (info := folder / "dcp_attn-0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: dcp-attn\nVersion: 0\n")
    (info / "entry_points.txt").write_text("\n".join(["[verl.plugins]", *map(" = ".join, plugins.items())]))
    return jobs.environment_for(["verl", "common"], folder, VERL_USE_EXTERNAL_MODULES="verl_on_cpus")


@pytest.fixture(scope="module")
def run_stock(environment):
    with jobs.serve(environment, "verl_job") as run:
        yield run


@pytest.fixture(scope="module")
def run_ours(environment):
    with jobs.serve(environment | {"DCP_VERL": "1"}, "verl_job") as run:
        yield run


def results_of(run, folder, model, *overrides):
    run(folder, jobs.HERE / "verl_job.py", model, *overrides)
    return [torch.load(folder / f"results{rank}.pt", weights_only=False) for rank in range(2)]


@pytest.fixture(scope="module")
def stock(run_stock, model, tmp_path_factory):
    return results_of(run_stock, tmp_path_factory.mktemp("stock"), model)


def assert_same(ours, stock):
    for got, wanted in zip(ours, stock, strict=True):
        for name in (name for name, x in wanted.items() if isinstance(x, torch.Tensor)):
            assert wanted[name].norm() > 0, name
            assert (got[name] - wanted[name]).norm() < 1e-4 * wanted[name].norm(), name
        for worker, name in (("actor", "grad_norm"), ("actor", "loss"), ("critic", "grad_norm")):
            assert got[f"{worker} metrics"][name] == pytest.approx(wanted[f"{worker} metrics"][name], rel=1e-3)


@pytest.mark.parametrize("strategy", [[], FSDP2], ids=["FSDP1", "FSDP2"])
def test_all_workers_give_the_stock_results_with_each_prefix_about_once(stock, run_ours, tmp_path, model, strategy):
    ours = results_of(run_ours, tmp_path, model, *strategy)
    assert_same(ours, stock)
    rows = [tuple(torch.cat(row).tolist()) for row in agent_turns.make_turns()]
    real, once = sum(map(len, rows)), len({row[: end + 1] for row in rows for end in range(len(row))})
    for worker in ("actor", "critic"):
        computed = ours[0][f"{worker} metrics"]["dcp/tokens_computed"][0]
        print(worker, real, once, computed)
        assert real - computed >= 0.9 * (real - once)


def test_a_row_above_the_token_limit_is_spread_over_the_ranks(stock, run_ours, tmp_path, model):
    limits = [f"{name}.ppo_max_token_len_per_gpu=200" for name in (ACTOR, "critic")]
    assert max(len(torch.cat(row)) for row in agent_turns.make_turns()) > 300
    assert_same(results_of(run_ours, tmp_path, model, *limits), stock)


def test_a_loss_that_depends_on_its_micro_batch_keeps_verls(run_stock, run_ours, tmp_path, model):
    mode = f"{ACTOR}.policy_loss.loss_mode=geo_mean"
    assert_same(*(results_of(run, tmp_path / name, model, mode) for name, run in (("a", run_ours), ("b", run_stock))))
    assert "DCP keeps verl's micro-batches" in (tmp_path / "a/rank0.log").read_text()


def test_under_ray(stock, environment, tmp_path, model):
    command = [*jobs.ISOLATED, sys.executable, jobs.HERE / "verl_under_ray.py", model]
    subprocess.run(command, env=environment | {"DCP_VERL": "1"}, cwd=tmp_path, check=True, timeout=600)
    ours = torch.load(tmp_path / "results.pt", weights_only=False)
    for name in ("log_probs", "reference", "change"):
        wanted = torch.cat([each[name] for each in stock])
        assert (ours[name] - wanted).norm() < 1e-4 * wanted.norm(), name
    assert "dcp/tokens_computed" in ours["actor metrics"]


def test_ulysses_is_refused_by_name(run_ours, tmp_path, model):
    logs = run_ours(tmp_path, jobs.HERE / "verl_job.py", model, f"{ACTOR}.ulysses_sequence_parallel_size=2", fails=True)
    assert all("DCP cannot run with ulysses_sequence_parallel_size" in log for log in logs)


def test_without_the_setting_the_plug_in_does_nothing(stock):
    assert not stock[0]["has imported dcp"]


def test_a_plug_in_that_cannot_load_stops_the_job(environment):
    program = "import sys; sys.modules['dcp_attn'] = None; import verl.workers.engine"
    command = [*jobs.ISOLATED, sys.executable, "-c", program]
    done = subprocess.run(command, env=environment | {"DCP_VERL": "1"}, capture_output=True, text=True, check=False)
    assert done.returncode
    assert "DCP_VERL is 1, but DCP's plug-in for verl cannot load" in done.stderr
