"""Supervised fine-tuning with TRL, on packed rows. DCP evens out the ranks' work, and computes the system prompt once.

torchrun --nproc-per-node 2 examples/trainers/trl_sft.py
"""

import dcp_attn
from catalogue import answer, question, read_flags
from datasets import Dataset
from transformers import AutoModelForCausalLM
from trl import SFTConfig, SFTTrainer

name, settings = read_flags(__doc__)
model = AutoModelForCausalLM.from_pretrained(name, dtype="float32")

questions = map(question, range(500))
samples = [{"prompt": prompt, "completion": answer(f"A {thing} costs ${price}.")} for prompt, thing, price in questions]
config = SFTConfig(**settings, packing=True, max_length=384, per_device_train_batch_size=1)
trainer = SFTTrainer(model, config, train_dataset=Dataset.from_list(samples))
dcp_attn.hf.parallelize(trainer)
trainer.train()
