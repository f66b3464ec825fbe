"""Made-up turns of an agent."""

import torch

PROMPT_WIDTH, RESPONSE_WIDTH = 400, 24


def make_turns():
    """Two tasks under one system prompt, each tried twice, in four turns. A row is (prompt, response)."""
    generator = torch.Generator().manual_seed(0)

    def draw(low, high):
        return torch.randint(256, (int(torch.randint(low, high, (), generator=generator)),), generator=generator)

    system, rows = draw(100, 101), []
    for task in (draw(100, 130), draw(100, 130)):
        for _ in range(2):
            history = torch.cat([system, task])
            for _ in range(4):
                rows.append((history, draw(8, RESPONSE_WIDTH)))
                history = torch.cat([*rows[-1], draw(10, 20)])
    return rows
