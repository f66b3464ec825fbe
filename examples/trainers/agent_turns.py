"""Supervised fine-tuning on an agent's turns, with a row for each. DCP computes each episode's history once.

torchrun --nproc-per-node 2 examples/trainers/agent_turns.py
"""

import random
from collections.abc import Iterator

import dcp_attn
from catalogue import THINGS, answer, read_flags
from datasets import Dataset
from transformers import AutoModelForCausalLM
from trl import SFTConfig, SFTTrainer

SYSTEM = f"You add up shopping lists. Write price(THING) to look up what one of these costs: {', '.join(THINGS)}."


def turns(seed: int) -> Iterator[dict[str, list[dict[str, str]]]]:
    """An episode of four turns. Each row has all that came before as its prompt."""
    draw = random.Random(seed)
    prices = {thing: draw.randint(2, 99) for thing in draw.sample(THINGS, 3)}
    history = [{"role": "system", "content": SYSTEM}, {"role": "user", "content": f"I need: {', '.join(prices)}."}]
    for thing, price in prices.items():
        yield {"prompt": history, "completion": answer(f"price({thing})")}
        history = [*history, *answer(f"price({thing})"), {"role": "user", "content": f"${price}"}]
    yield {"prompt": history, "completion": answer(f"That makes ${sum(prices.values())}.")}


name, settings = read_flags(__doc__)
model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")

# Rows share a prefix only within a step. So the episodes are in random order, and the trainer keeps to it.
rows = Dataset.from_list([row for episode in range(200) for row in turns(episode)])
step = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 4}
trainer = SFTTrainer(model, SFTConfig(**settings, **step, train_sampling_strategy="sequential"), train_dataset=rows)
dcp_attn.hf.parallelize(trainer)
trainer.train()
