"""Fine-tunes a chat model, with each batch shared among all ranks.

torchrun --nproc-per-node 2 examples/finetune.py
"""

import argparse
from typing import Any

import dcp_attn
import torch
import torch.distributed as dist
from transformers import AutoModelForCausalLM, AutoTokenizer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--steps", type=int, default=10)
    given = parser.parse_args()
    dist.init_process_group("gloo")
    tokenizer: Any = AutoTokenizer.from_pretrained(given.model)
    model: Any = AutoModelForCausalLM.from_pretrained(given.model, dtype=torch.float32)
    texts = (" ".join(f"{n} doubled is {2 * n}." for n in range(i, i + 1 + i % 7)) for i in range(1000))
    dataset = [{"input_ids": tokenizer(text)["input_ids"]} for text in texts]

    dcp_attn.hf.enable(model)
    loader = dcp_attn.DCPDataloader(dataset, config=model.config, batch_tokens=256, shuffle=True)
    wrapped = torch.nn.parallel.DistributedDataParallel(model.train())
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4)
    for step, (inputs, plan) in zip(range(given.steps), loader, strict=False):
        loss = wrapped(**inputs, dcp_plan=plan).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        mean = loss.detach() / dist.get_world_size()
        dist.all_reduce(mean)
        if dist.get_rank() == 0:
            print(f"step {step}: loss {mean:.3f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
