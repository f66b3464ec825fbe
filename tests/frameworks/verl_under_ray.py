"""The actor and the reference of verl_job.py, as verl's own workers under Ray. Usage: verl_under_ray.py MODEL"""

import sys

import ray
import torch
import verl_job
from agent_turns import make_turns
from verl.single_controller.base.decorator import Dispatch, register
from verl.single_controller.ray import RayClassWithInitArgs, RayResourcePool, RayWorkerGroup
from verl.trainer.constants_ppo import get_ppo_ray_runtime_env
from verl.workers.engine_workers import ActorRolloutRefWorker


class WithoutRollout(ActorRolloutRefWorker):
    @register(Dispatch.ONE_TO_ALL)
    def start(self):
        self.role = "actor_ref"
        self.init_model()


def main(model):
    small = {"num_cpus": 2, "object_store_memory": 200 << 20, "include_dashboard": False}
    ray.init(**small, _node_ip_address="127.0.0.1", runtime_env=get_ppo_ray_runtime_env())
    config = verl_job.make_config(model, []).actor_rollout_ref
    worker = RayClassWithInitArgs(ray.remote(WithoutRollout), config=config, role="actor_rollout_ref")
    pool = RayResourcePool([2], use_gpu=False, max_colocate_count=1)
    group = RayWorkerGroup(pool, worker, use_gpu=False, device_name="cpu")
    group.start()
    torch.save(verl_job.step_policy(group, verl_job.make_batch(make_turns())), "results.pt")
    ray.shutdown()


if __name__ == "__main__":
    main(sys.argv[1])
