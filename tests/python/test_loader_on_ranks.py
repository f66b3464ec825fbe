"""The loader on four ranks."""

import subprocess
import threading
import time
from functools import partial
from unittest import mock

import dcp_attn
import numpy as np
import pytest
import redis
import torch.distributed as dist
import transformers
from plain import SHAPE
from ranks import on_ranks

pytestmark = on_ranks(4)
SLOW = {"forward_tflops": 1e-4, "backward_tflops": 1e-4}


class Counting(list):
    """A data set that notes what is read of it."""

    def __init__(self, samples):
        super().__init__(samples)
        self.read = []

    def __getitem__(self, number):
        self.read.append(number)
        return super().__getitem__(number)


def numbered(count):
    return [{"input_ids": [n] * (5 + n % 7), "number": n} for n in range(count)]


def numbers_of(batches):
    return [[sample["number"] for sample in plan.samples] for _, plan in batches]


def grid():
    """Two replicas of two ranks."""
    return {
        "group": dist.new_subgroups(2)[0],
        "replica_group": dist.new_subgroups_by_enumeration([[0, 2], [1, 3]])[0],
    }


def test_one_ranks_failure_is_named_on_all():
    def samples(failing):
        for index in range(6):
            if failing and index == 4:
                raise OSError("the disk is gone")
            yield {"input_ids": [1] * 10}

    odd = dist.get_rank() == 2
    with pytest.raises(dcp_attn.DCPError, match=r"rank 2 could not make its batch.*the disk is gone"):
        list(dcp_attn.DCPDataloader(samples(odd), batch_tokens=10, **SHAPE))
    with pytest.raises(dcp_attn.DCPError, match=r"rank 2 could not make its batch.*casual"):
        list(dcp_attn.DCPDataloader(samples(False), lambda _: "casual" if odd else "causal", batch_tokens=10, **SHAPE))
    with pytest.raises(dcp_attn.DCPError, match="ends early on rank 2"):
        list(dcp_attn.DCPDataloader(list(samples(False))[odd:], batch_tokens=10, **SHAPE))


def test_a_state_resumes_on_other_ranks():
    samples = [{"input_ids": [n] * (5 + n % 7)} for n in range(40)]
    make = partial(dcp_attn.DCPDataloader, samples, batch_tokens=30, shuffle=True, **SHAPE)
    loader, pair = make(), dist.new_subgroups(2)[0]
    batches = [(plan.undispatch(inputs["input_ids"][0]).tolist(), loader.state_dict()) for inputs, plan in loader]
    resumed = make(group=pair)
    resumed.load_state_dict(batches[3][1])
    assert [plan.undispatch(inputs["input_ids"][0]).tolist() for inputs, plan in resumed] == [b for b, _ in batches[4:]]


@pytest.fixture
def redis_url(tmp_path):
    """Of a server that rank 0 runs."""
    socket = tmp_path / "socket"
    command = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", ""]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=tmp_path) if dist.get_rank() == 0 else None
    while not socket.exists():
        time.sleep(0.05)
    yield f"unix://{socket}"
    if server:
        server.terminate()
        server.wait()


def test_ranks_share_the_planning(redis_url):
    samples, url = [{"input_ids": [n] * (5 + n % 7)} for n in range(40)], redis_url
    make = partial(dcp_attn.DCPDataloader, samples, batch_tokens=30, profile=SLOW, **SHAPE)
    alone = [plan.identity for _, plan in make()]
    tcp, client = dist.distributed_c10d._get_default_store(), redis.Redis.from_url(url)
    for store, keys in ((tcp, tcp.num_keys), (url, client.dbsize)):
        dist.barrier()
        before = keys()
        dist.barrier()
        with mock.patch(
            "dcp_attn._loader.plan_store.make_plans", wraps=dcp_attn._attention.planner.make_plans
        ) as planner:
            assert [plan.identity for _, plan in make(store=store)] == alone
        assert planner.call_count == len(alone[dist.get_rank() :: 4])
        next(iter(make(store=store)))
        with pytest.raises(dcp_attn.DCPError, match=r"rank 0 could not make its batch.*casual"):
            list(make(lambda _: "causal" if dist.get_rank() else "casual", store=store))
        dist.barrier()
        assert keys() == before
    dist.barrier()  # before the server goes


def test_different_samples_are_an_error_on_all():
    samples, store = numbered(12), dist.distributed_c10d._get_default_store()
    changes = ({"input_ids": [9] * 6 + [0]}, {"labels": [-100] + [9] * 5 + [-100]}, {"input_ids": [9] * 8})
    for options in ({}, {"store": store}, grid()):
        for change in changes:
            mine = [*samples[:9], samples[9] | change, *samples[10:]] if dist.get_rank() == 3 else samples
            with pytest.raises(dcp_attn.DCPError, match="rank 3 and rank 0 have different batches: sample 9 of"):
                list(dcp_attn.DCPDataloader(mine, batch_size=4, **SHAPE, **options))
    with pytest.raises(dcp_attn.DCPError, match="rank 1 and rank 0 have different batches"):
        list(dcp_attn.DCPDataloader(samples, batch_size=4, shuffle=True, seed=dist.get_rank(), **SHAPE))
    own_mask = "full" if dist.get_rank() == 2 else "causal"
    with pytest.raises(dcp_attn.DCPError, match=r"rank 2 could not.*other lengths, masks or options"):
        list(dcp_attn.DCPDataloader(samples, lambda _: own_mask, batch_size=4, store=store, **SHAPE))


def test_each_rank_reads_only_its_share():
    options = {"batch_tokens": 300, "shuffle": True, **SHAPE}
    for more in ({}, grid()):
        expected = numbers_of(dcp_attn.DCPDataloader(numbered(300), **options, **more))
        samples = Counting(numbered(300))
        loader = dcp_attn.DCPDataloader(samples, share_reading=True, **options, **more)
        assert numbers_of(loader) == expected
        assert len(samples.read) <= 300 / 4 + 3
    loader.set_epoch(0)
    assert numbers_of([next(iter(loader))]) + numbers_of(loader) == expected
    own_part = numbered(300)[dist.get_rank() :: 4]
    with pytest.raises(dcp_attn.DCPError, match="rank 1 and rank 0 have different data sets"):
        list(dcp_attn.DCPDataloader(own_part, share_reading=True, **options))
    with pytest.raises(dcp_attn.DCPError, match=r"rank 1 could not read its samples.*sample 2"):
        list(dcp_attn.DCPDataloader([*numbered(2), {"text": "a"}], share_reading=True, batch_size=1, **SHAPE))


def test_a_stall_is_an_error_on_all():
    go_on = threading.Event()

    def samples():
        yield from numbered(4)
        if dist.get_rank() == 1:
            go_on.wait()
        yield from numbered(4)

    # Whether the others hear from it before their own time-out depends on the machine's load.
    with pytest.raises(dcp_attn.DCPError):
        list(dcp_attn.DCPDataloader(samples(), batch_size=2, timeout=1, group=dist.new_group(), **SHAPE))
    go_on.set()


def test_replicas_run_batches_of_like_size_side_by_side():
    samples = [{"input_ids": [1] * length, "number": n} for n, length in enumerate([200, 10] * 4)]
    alone, _ = dist.new_subgroups(1)
    options = {"group": alone, "replica_group": dist.group.WORLD, "accumulation_steps": 2, "packing": "best_fit"}
    batches = [plan for _, plan in dcp_attn.DCPDataloader(samples, batch_size=1, **options, **SHAPE)]
    found = [None] * 4
    dist.all_gather_object(found, [plan.samples[0]["number"] for plan in batches])
    assert [plan.num_tokens for plan in batches] == [200, 10]
    assert sorted(number for each in found for number in each) == list(range(8))


def test_on_a_slow_link_tokens_stay_uneven_within_the_budget():
    samples = [{"input_ids": [1] * length} for length in (130, 90, 90, 90)]
    config = transformers.LlamaConfig(vocab_size=64, hidden_size=32, intermediate_size=48, num_attention_heads=4)
    options = {"config": config, "profile": {"intra_node_gbs": 1e-6}}

    def fullest(**more):
        ((_, plan),) = dcp_attn.DCPDataloader(samples, **options, **more)
        return np.bincount(plan.spans.rank, plan.spans.size).max()

    assert fullest(batch_tokens=520) == fullest(batch_size=4, max_tokens=130) == 130
    assert fullest(batch_tokens=400) == fullest(batch_size=4) == fullest(batch_tokens=520, token_flops=0) == 100
    with pytest.raises(ValueError, match="max_tokens allows 99"):
        dcp_attn.shard_batch(samples, max_tokens=99, **options)
