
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


def test_stock(stock, run_stock, tmp_path, model):
    print({k: v if isinstance(v, dict) else v.norm() for k, v in stock[0].items()})
    results_of(run_stock, tmp_path, model, *FSDP2)
    assert 0
