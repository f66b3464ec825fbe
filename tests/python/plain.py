"""Attention in plain PyTorch and fp64, on whole matrices."""

import torch


def causal(lengths, window=None):
    index = torch.arange(sum(lengths))
    sequence = torch.arange(len(lengths)).repeat_interleave(torch.tensor(lengths, dtype=torch.int64))
    back = index[:, None] - index
    return (sequence[:, None] == sequence) & (back >= 0) & (back < (window or len(index)))


def attention(q, k, v, mask, scale=None, softcap=None, sinks=None):
    """Returns the output and the LSE."""
    q, k, v = (x.double().repeat_interleave(q.shape[1] // x.shape[1], 1).transpose(0, 1) for x in (q, k, v))
    scores = q @ k.mT * (scale or q.shape[2] ** -0.5)
    scores = (softcap * torch.tanh(scores / softcap) if softcap else scores).masked_fill(~mask.to(q.device), -torch.inf)
    extra = scores[..., :0] if sinks is None else sinks.double()[:, None, None].expand(-1, len(mask), 1)
    lse = torch.cat([scores, extra], 2).logsumexp(2)
    return ((scores - lse[..., None]).exp() @ v).transpose(0, 1), lse.T


def assert_close(got, expected, tolerance=2e-5, what=""):
    assert got.shape == expected.shape
    if expected.numel():
        got, expected = got.detach().cpu().double(), expected.detach().cpu().double()
        error = (got - expected).abs().max() / (expected.abs().max() or 1)
        assert error <= tolerance, f"error {error:.2g} {what}"


class Block(torch.nn.Module):
    """A layer whose q, k and v are views of one projection. `attend` takes those three."""

    def __init__(self):
        super().__init__()
        self.qkv, self.out = torch.nn.Linear(12, 8 * 8), torch.nn.Linear(4 * 8, 12)

    def forward(self, x, attend):
        q, k, v = self.qkv(x).unflatten(1, (8, 8)).split([4, 2, 2], 1)
        return x + self.out(attend(q, k, v).flatten(1).to(x.dtype))


SHAPE = {"heads": 4, "kv_heads": 2, "head_dim": 8, "dtype": torch.float32}
# Slow devices, so that sharing pays even at these lengths.
SHARING = {**SHAPE, "profile": {"forward_tflops": 1e-4, "backward_tflops": 1e-4}}
