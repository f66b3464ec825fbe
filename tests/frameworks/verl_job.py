"""verl's own workers for the actor, the reference and the critic, on made-up turns of an agent.

Usage: verl_job.py MODEL [OVERRIDE ...]. Each rank saves its results in the working folder.
"""

import functools
import shlex
import sys
from pathlib import Path

import hydra
import jobs
import torch
import torch.distributed as dist
import verl
from agent_turns import PROMPT_WIDTH, RESPONSE_WIDTH, make_turns
from omegaconf import OmegaConf
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
from verl.utils import tensordict_utils as tu
from verl.utils.config import omega_conf_to_dataclass
from verl.utils.seqlen_balancing import calculate_workload, get_seqlen_balanced_partitions
from verl.workers.engine_workers import ActorRolloutRefWorker, TrainingWorker, TrainingWorkerConfig
from verl.workers.utils.losses import value_loss
from verl.workers.utils.padding import left_right_2_no_padding, no_padding_2_padding

ENGINES = ("actor_rollout_ref.actor.fsdp_config", "actor_rollout_ref.ref.fsdp_config", "critic.fsdp")


def make_config(model, overrides):
    """The manual's settings, in fp32 and with plain gradient steps."""
    words = shlex.split(jobs.blocks_of("verl.md", "console")[0].replace("\\\n", ""))[4:]
    words += [f"{name}.path={model}" for name in ("actor_rollout_ref.model", "critic.model")]
    words += ["+actor_rollout_ref.model.override_config.attn_implementation=sdpa"]
    words += ["actor_rollout_ref.actor.ppo_max_token_len_per_gpu=512", "critic.ppo_max_token_len_per_gpu=512"]
    words += ["actor_rollout_ref.actor.entropy_coeff=0.01"]
    for name in ENGINES:
        words += [f"+{name}.mixed_precision.param_dtype=fp32", f"{name}.use_torch_compile=False"]
    with hydra.initialize_config_dir(str(Path(verl.__file__).parent / "trainer" / "config"), version_base=None):
        config = hydra.compose("ppo_trainer", [*words, *overrides])
    for optim in (config.actor_rollout_ref.actor.optim, config.critic.optim):
        optim.optimizer, optim.optimizer_impl, optim.lr = "sgd", "verl_job", 0.1
    OmegaConf.resolve(config)
    return config


def sgd(parameters, lr, **_):
    return torch.optim.SGD(parameters, lr)


def make_batch(rows):
    """As verl's trainer has it after generating and balancing."""
    pad, generator = torch.nn.functional.pad, torch.Generator().manual_seed(1)
    workloads = calculate_workload(torch.tensor([len(prompt) + len(response) for prompt, response in rows]))
    rows = [rows[index] for part in get_seqlen_balanced_partitions(workloads, 2, equal_size=True) for index in part]
    prompts = torch.stack([pad(x, (PROMPT_WIDTH - len(x), 0), value=256) for x, _ in rows])
    responses = torch.stack([pad(x, (0, RESPONSE_WIDTH - len(x)), value=256) for _, x in rows])
    ids = torch.cat([prompts, responses], 1)
    mask = (ids != 256).long()
    batch = {"prompts": prompts, "responses": responses, "input_ids": ids, "attention_mask": mask}
    batch |= {"position_ids": (mask.cumsum(1) - 1).clamp(0), "response_mask": mask[:, PROMPT_WIDTH:]}
    return batch | {name: torch.randn(responses.shape, generator=generator) for name in ("advantages", "returns")}


def as_request(batch, **settings):
    return left_right_2_no_padding(tu.get_tensordict(dict(batch), {"temperature": 0.8} | settings))


def infer(method, batch, **settings):
    """Each output, for the responses."""
    request = as_request(batch, compute_loss=False, **settings)
    output = method(request)
    tensors = {name: x for name, x in output.items() if name != "metrics"}
    return {name: no_padding_2_padding(x, request) * batch["response_mask"] for name, x in tensors.items()}


def update(method, batch, **settings):
    return tu.get(method(as_request(batch, global_batch_size=16, mini_batch_size=16, epochs=2, **settings)), "metrics")


def step_policy(worker, batch):
    results = infer(worker.compute_log_prob, batch, calculate_entropy=True)
    results["reference"] = infer(worker.compute_ref_log_prob, batch)["log_probs"]
    known = {"old_log_probs": results["log_probs"], "ref_log_prob": results["reference"] - 0.1}
    results["actor metrics"] = update(worker.update_actor, batch | known, calculate_entropy=True)
    results["change"] = infer(worker.compute_log_prob, batch)["log_probs"] - results["log_probs"]
    return results


def make_critic(config):
    critic = omega_conf_to_dataclass(config.critic)
    critic.engine.infer_max_token_len_per_gpu = critic.ppo_infer_max_token_len_per_gpu
    critic.engine.max_token_len_per_gpu = critic.ppo_max_token_len_per_gpu
    torch.manual_seed(0)
    parts = {"model_config": critic.model, "engine_config": critic.engine, "optimizer_config": critic.optim}
    worker = TrainingWorker(
        TrainingWorkerConfig(model_type="value_model", checkpoint_config=critic.checkpoint, **parts)
    )
    worker.reset()
    worker.set_loss_fn(functools.partial(value_loss, config=critic))
    return worker


def weights_of(worker):
    state = get_model_state_dict(worker.engine.module, options=StateDictOptions(full_state_dict=True))
    return torch.cat([x.flatten() for x in state.values()])


def main(model, *overrides):
    config = make_config(model, overrides)
    torch.manual_seed(0)
    policy = ActorRolloutRefWorker(config.actor_rollout_ref, "actor_rollout_ref")
    policy.role = "actor_ref"  # without the rollout server
    policy.init_model()
    workers = {"actor": policy.actor, "critic": make_critic(config)}
    batch = {name: x.chunk(2)[dist.get_rank()] for name, x in make_batch(make_turns()).items()}
    before = {name: weights_of(worker) for name, worker in workers.items()}
    results = step_policy(policy, batch) | infer(workers["critic"].infer_batch, batch)
    results["critic metrics"] = update(workers["critic"].train_mini_batch, batch | {"values": results["values"]})
    results |= {f"{name} update": weights_of(worker) - before[name] for name, worker in workers.items()}
    torch.save(results | {"has imported dcp": "dcp_attn" in sys.modules}, f"results{dist.get_rank()}.pt")


if __name__ == "__main__":
    main(*sys.argv[1:])
