"""Fine-tunes a chat model in a loop of its own, with DCP's loader. On GPUs it computes in bf16.

torchrun --nproc-per-node 2 examples/finetune.py
"""

import argparse
import os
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
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu")
    on_gpu = device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if on_gpu else "gloo")
    tokenizer: Any = AutoTokenizer.from_pretrained(given.model)
    model: Any = AutoModelForCausalLM.from_pretrained(given.model, dtype=torch.float32).to(device)
    texts = (" ".join(f"{n} doubled is {2 * n}." for n in range(i, i + 1 + i % 7)) for i in range(1000))
    dataset = [{"input_ids": tokenizer(text)["input_ids"]} for text in texts]

    dcp_attn.hf.enable(model)
    dtype = torch.bfloat16 if on_gpu else torch.float32
    loader = dcp_attn.DCPDataloader(dataset, config=model.config, batch_tokens=256, shuffle=True, dtype=dtype)
    wrapped = torch.nn.parallel.DistributedDataParallel(model.train())
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-4)
    for step, (inputs, plan) in zip(range(given.steps), loader, strict=False):
        with torch.autocast(device.type, torch.bfloat16, enabled=on_gpu):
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
