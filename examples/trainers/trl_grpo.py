"""Reinforcement learning with TRL's GRPO. In the training pass, DCP computes each prompt once for all its completions.

torchrun --nproc-per-node 2 examples/trainers/trl_grpo.py
"""

import dcp_attn
from catalogue import question, read_flags
from datasets import Dataset
from transformers import AutoModelForCausalLM
from trl import GRPOConfig, GRPOTrainer


def names_the_price(completions: list[list[dict[str, str]]], price: list[int], **_: object) -> list[float]:
    return [float(f"${right}" in each[0]["content"]) for each, right in zip(completions, price, strict=True)]


name, settings = read_flags(__doc__)
model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")

prompts = [{"prompt": prompt, "price": price} for prompt, _, price in map(question, range(500))]
step = {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2}
config = GRPOConfig(**settings, **step, num_generations=4, max_completion_length=16)
trainer = GRPOTrainer(model, names_the_price, config, Dataset.from_list(prompts))
dcp_attn.hf.parallelize(trainer)
trainer.train()
