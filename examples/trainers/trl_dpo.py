"""Direct preference optimisation with TRL. DCP computes each prompt once for both answers, in both models.

torchrun --nproc-per-node 2 examples/trainers/trl_dpo.py
"""

import dcp_attn
from catalogue import answer, question, read_flags
from datasets import Dataset
from transformers import AutoModelForCausalLM
from trl import DPOConfig, DPOTrainer

name, settings = read_flags(__doc__)
model, reference = (AutoModelForCausalLM.from_pretrained(name, dtype="float32") for _ in range(2))

pairs = [
    {"prompt": prompt, "chosen": answer(f"${price}."), "rejected": answer(f"I think that a {thing} is ${price + 1}.")}
    for prompt, thing, price in map(question, range(500))
]
config = DPOConfig(**settings, per_device_train_batch_size=2)
trainer = DPOTrainer(model, reference, config, train_dataset=Dataset.from_list(pairs))
dcp_attn.hf.parallelize(trainer)
trainer.train()
