"""Direct preference optimisation in a loop of its own. Each prompt is computed once for both of its answers.

torchrun --nproc-per-node 2 examples/dpo.py
"""

import argparse
import os
from typing import Any

import dcp_attn
import torch
import torch.distributed as dist
from transformers import AutoModelForCausalLM, AutoTokenizer

BETA = 0.1


def margins(model: Any, inputs: dict[str, Any], plan: dcp_attn.BatchPlan) -> torch.Tensor:
    """For each sample, the log-probability of the chosen answer less that of the other. Every rank gets all."""
    with torch.autocast("cuda", torch.bfloat16, enabled=inputs["input_ids"].is_cuda):
        logits = model(**inputs | {"labels": None}, dcp_plan=plan).logits[0].float()
    per_token = -torch.nn.functional.cross_entropy(logits, inputs["shift_labels"][0], reduction="none")
    chosen, rejected = plan.sum_per_completion(per_token).view(-1, 2).unbind(1)
    return chosen - rejected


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
    encode: Any = AutoTokenizer.from_pretrained(given.model).encode
    models: list[Any] = [AutoModelForCausalLM.from_pretrained(given.model, dtype=torch.float32) for _ in range(2)]
    for model in models:
        dcp_attn.hf.enable(model.to(device))
    dataset = [
        {
            "prompt_ids": encode(f"Question: what is {n} plus 1? Answer:"),
            "completions": [encode(f" {n + 1}."), encode(f" That would surely have to be {n + 1}.")],
        }
        for n in range(1000)
    ]
    dtype = torch.bfloat16 if on_gpu else torch.float32
    loader = dcp_attn.DCPDataloader(dataset, config=models[0].config, batch_size=4, shuffle=True, dtype=dtype)
    policy, reference = torch.nn.parallel.DistributedDataParallel(models[0].train()), models[1]
    optimizer = torch.optim.AdamW(policy.parameters(), lr=1e-5)
    for step, (inputs, plan) in zip(range(given.steps), loader, strict=False):
        with torch.no_grad():
            before = margins(reference, inputs, plan)
        loss = -torch.nn.functional.logsigmoid(BETA * (margins(policy, inputs, plan) - before)).mean()
        torch.autograd.backward(loss)
        optimizer.step()
        optimizer.zero_grad()
        if dist.get_rank() == 0:
            print(f"step {step}: loss {loss.item():.3f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
