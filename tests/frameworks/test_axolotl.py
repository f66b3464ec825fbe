import jobs
import pytest
import yaml

ON_CPUS = {"bf16": False, "fp16": False, "tf32": False, "attn_implementation": "sdpa", "ddp_backend": "gloo"}
SHORT = {"max_steps": 2, "save_steps": 2, "logging_steps": 1, "dataset_num_proc": 1, "dataloader_num_workers": 0}
PLAIN_STEPS = {"optimizer": "sgd", "learning_rate": 0.1, "lr_scheduler": "constant", "warmup_steps": 0, "seed": 1}
LORA = {"adapter": "lora", "lora_r": 4, "lora_alpha": 8, "lora_dropout": 0.0, "lora_target_linear": True}
GPU_KERNELS_OFF = dict.fromkeys(("lora_mlp_kernel", "lora_qkv_kernel", "lora_o_kernel"), False)


@pytest.fixture(scope="module")
def train(tmp_path_factory, model, data):
    environment = jobs.environment_for(["axolotl", "common"], tmp_path_factory.mktemp("axolotl"))
    imports = (
        "axolotl_on_cpus",
        "axolotl.cli.config",
        "axolotl.common.datasets",
        "axolotl.core.builders",
        "axolotl.train",
    )
    with jobs.serve(environment, *imports) as run:

        def train(folder, fails=False, **changes):
            config = yaml.safe_load(jobs.blocks_of("axolotl.md", "yaml")[0]) | {"base_model": model}
            config["datasets"][0]["path"] = data / "chats.jsonl"
            path = jobs.write_config(folder, config | ON_CPUS | SHORT | PLAIN_STEPS | changes)
            return run(folder, "-m", "axolotl.cli.train", path, fails=fails, ACCELERATE_USE_CPU="true")

        yield train


def test_the_config_of_the_manual_gives_the_stock_update_with_any_budget(train, model, tmp_path):
    train(tmp_path / "stock", plugins=[])
    for name, budget in (("default", None), ("below a row", 256)):
        train(tmp_path / name, dcp_max_tokens=budget)
        assert jobs.check_same_update(model, tmp_path / "stock/out", tmp_path / name / "out") < 0.6


def test_sample_packing_with_lora_gives_the_stock_update(train, model, tmp_path):
    packed = {"sample_packing": True, "sequence_len": 768, "gradient_accumulation_steps": 2} | LORA | GPU_KERNELS_OFF
    train(tmp_path / "stock", plugins=[], **packed)
    train(tmp_path / "ours", **packed)
    assert jobs.check_same_update(model, tmp_path / "stock/out", tmp_path / "ours/out") < 0.6


def test_axolotls_own_context_parallelism_is_refused_by_name(train, tmp_path):
    logs = train(tmp_path, fails=True, context_parallel_size=2)
    assert all("DCP cannot run with context_parallel_size: 2" in log for log in logs)
