"""What DCP reads from the source of a loss that it does not know: whether its micro-batches may be moved."""

import pytest
import torch
import torch.distributed as dist
from dcp_attn.hf._steps import source

QUEUE = []


def squared(x):
    return x.square().mean()


def over_all_ranks(x):
    dist.all_reduce(x)
    return x


class Gather(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return over_all_ranks(x)


class Pure:
    def plain(self, x):
        return x.mean()

    def with_a_helper(self, x):
        parts = []
        parts.append(squared(x))
        return self.plain(parts[0]) * self.args.scale


class Tied:
    def counts(self, x):
        self.calls += 1

    def queues(self, x):
        QUEUE.append(x)

    def averages(self, x):
        self.mean.mul_(0.9)

    def reduces(self, x):
        return over_all_ranks(x)

    def reduces_in_a_method(self, x):
        return self.reduces(x)

    def reduces_in_a_function_of_autograd(self, x):
        return Gather.apply(x)

    def gathers(self, x):
        return self.accelerator.gather(x)

    def knows_its_rank(self, x):
        return x * self.args.process_index

    def imports(self, x):
        from torch.distributed import barrier

        barrier()

    def takes_more_data(self, x):
        return next(self.others)


def findings(owner, name):
    return source.read([(owner, name)], ())


@pytest.mark.parametrize("name", [name for name in vars(Pure) if name[0] != "_"])
def test_a_function_of_the_batch_alone_may_move(name):
    assert findings(Pure(), name) == source.Findings(unknown=f"Pure.{name}")


@pytest.mark.parametrize("name", [name for name in vars(Tied) if name[0] != "_"])
def test_a_state_or_another_rank_keeps_it_in_place(name):
    assert findings(Tied(), name).needs_order


def test_code_that_cannot_be_read_or_that_reads_gradients_stops_running_ahead():
    owner = Pure()
    owner.unreadable, owner.adversarial = eval("lambda x: x"), lambda x: torch.autograd.grad(x, x)
    assert findings(owner, "unreadable").reads_gradients
    assert findings(owner, "adversarial").reads_gradients
