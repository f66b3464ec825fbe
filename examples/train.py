"""Trains a tiny language model with each batch shared among all ranks. On GPUs it computes in bf16.

torchrun --nproc-per-node 2 examples/train.py
"""

import os

import dcp_attn
import torch
import torch.distributed as dist
from torch import nn

VOCABULARY, HEADS, KV_HEADS, DIM = 32, 4, 2, 32


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Embedding(VOCABULARY, HEADS * DIM)
        self.qkv = nn.Linear(HEADS * DIM, (HEADS + 2 * KV_HEADS) * DIM)
        self.predict = nn.Linear(HEADS * DIM, VOCABULARY)

    def forward(self, tokens: torch.Tensor, plan: dcp_attn.Plan) -> torch.Tensor:
        x = self.embed(tokens)  # a position embedding would take plan.position_ids
        q, k, v = self.qkv(x).unflatten(1, (-1, DIM)).split([HEADS, KV_HEADS, KV_HEADS], dim=1)
        logits: torch.Tensor = self.predict(x + dcp_attn.attention(q, k, v, plan).flatten(1))
        return logits


def main() -> None:
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu")
    on_gpu = device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if on_gpu else "gloo")
    dtype = torch.bfloat16 if on_gpu else torch.float32
    torch.manual_seed(0)  # all ranks draw the same batches
    model = nn.parallel.DistributedDataParallel(Model().to(device))
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
    for step in range(20):
        # Documents that count upwards. Labels are shifted within each, before the tokens are shared out.
        documents = [(torch.arange(n) + n) % VOCABULARY for n in torch.randint(2, 1500, (4,)).tolist()]
        tokens, labels = torch.cat([d[:-1] for d in documents]), torch.cat([d[1:] for d in documents])
        lengths = [len(d) - 1 for d in documents]
        plan = dcp_attn.plan(lengths, heads=HEADS, kv_heads=KV_HEADS, head_dim=DIM, dtype=dtype)
        with torch.autocast(device.type, torch.bfloat16, enabled=on_gpu):
            logits = model(plan.dispatch(tokens).to(device), plan).float()
        # DDP averages over the ranks, so each divides by its share of all labels, and not by its own count.
        loss = nn.functional.cross_entropy(logits, plan.dispatch(labels).to(device), reduction="sum")
        loss = loss / (len(labels) / dist.get_world_size())
        optimizer.zero_grad()
        torch.autograd.backward(loss)
        optimizer.step()
        if dist.get_rank() == 0 and step % 5 == 0:
            print(f"{plan}\nstep {step}: loss {loss.item():.3f}")
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
