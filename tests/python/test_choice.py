"""Which kernel runs, and what the real packages make of its calls. No test here needs a GPU."""

import logging
import random
import subprocess
import sys
import types

import dcp_attn
import numpy as np
import plain
import pytest
import torch
from conftest import HERE
from dcp_attn import _native
from dcp_attn._kernels import base, choice, flash_attn, pytorch, pytorch_cpu, trial, varlen
from dcp_attn._kernels.own import Own
from plain import SHAPE
from torch._subclasses.fake_tensor import FakeTensorMode

GPU = torch.device("cuda", 0)
LLAMA = base.Needs(GPU, torch.bfloat16, 128, 128, 4, "causal")


@pytest.fixture(autouse=True)
def nothing_is_chosen_yet():
    for each in (choice._measure, choice._choose):
        each.cache_clear()
    yield
    for each in (choice._measure, choice._choose):
        each.cache_clear()


def time_as(monkeypatch, **rates):
    monkeypatch.setattr(trial, "tflops", lambda backend, needs: (rates.get(backend.name, 1.0),) * 2)


def alone(key, make):
    return make()


def kernel_of(**options):
    plan, inputs = dcp_attn.plan([30], **SHAPE), [torch.randn(30, heads, 8) for heads in (4, 2, 2)]
    expected = plain.attention(*inputs, plain.causal([30]), **options)[0]
    plain.assert_close(dcp_attn.attention(*inputs, plan, **options), expected)
    return plan.stats()["kernel"]


@pytest.mark.parametrize(("rate", "winner"), [(0.5, "native"), (1.05, "native"), (2.0, "torch")])
def test_the_fastest_kernel_runs_and_one_line_names_it(monkeypatch, caplog, rate, winner):
    time_as(monkeypatch, torch=rate)
    with caplog.at_level(logging.INFO, "dcp_attn"):
        assert [kernel_of(), kernel_of()] == [winner] * 2
    assert [f"runs on the {winner} kernel" in line for line in caplog.messages] == [True]


def test_a_kernel_is_not_given_a_feature_that_it_lacks(monkeypatch):
    time_as(monkeypatch, torch=2.0)
    assert (kernel_of(), kernel_of(softcap=3.0)) == ("torch", "native")
    with pytest.raises(ValueError, match="torch lacks a soft cap"):
        dcp_attn.attention(
            *(torch.ones(9, n, 8) for n in (4, 2, 2)), dcp_attn.plan([9], backend="torch", **SHAPE), 1, 3
        )


class Raises(pytorch_cpu.OnCpu):
    def forward(self, *_):
        raise ImportError("undefined symbol")


class IgnoresTheMask(pytorch_cpu.OnCpu):
    def forward(self, q, k, v, outputs, s, scores):
        return super().forward(q, k, v, outputs, s._replace(window=varlen.FULL), scores)


class ForgetsAGradient(pytorch_cpu.OnCpu):
    def backward(self, *arguments):
        dq, dk, dv = super().backward(*arguments)
        return dq, dk.fill_(torch.nan), dv


@pytest.mark.parametrize(
    ("kind", "words"), [(Raises, "undefined symbol"), (IgnoresTheMask, "its o is off"), (ForgetsAGradient, "its dk is")]
)
def test_a_kernel_that_fails_its_check_is_dropped_with_a_warning(monkeypatch, kind, words):
    time_as(monkeypatch, torch=9.0)
    monkeypatch.setitem(choice.BACKENDS, "cpu", [kind(), Own("native", fused=False)])
    with pytest.warns(UserWarning, match=f"will not use the torch kernel.*{words}"):
        assert kernel_of() == "native"
    with pytest.raises(ValueError, match=f"torch failed its check.*{words}"):
        dcp_attn.plan([9], backend="torch", **SHAPE).stats()


def test_the_first_use_leaves_the_random_state_alone():
    def state():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    before = state()
    assert dcp_attn.plan([9], **SHAPE | {"head_dim": 24}).stats()["kernel"] in choice.NAMES
    assert state() == before


def test_the_kernels_rate_goes_into_the_cost_model(monkeypatch):
    two_ranks, predicted = dcp_attn._comm.group.Group(None), []
    two_ranks.size, two_ranks.nodes = 2, [0, 0]
    for rate in (2e-4, 2e-5):
        time_as(monkeypatch, torch=rate, native=1e-9)
        choice._measure.cache_clear()
        predicted.append(dcp_attn.plan([900, 900], group=two_ranks, **SHAPE).predicted_seconds)
    assert predicted[1] / predicted[0] == pytest.approx(10, rel=0.05)


@pytest.fixture
def installed(monkeypatch):
    """As if on an H100 where every kernel is right, with the packages that are put in this set."""
    packages = set()
    monkeypatch.setattr(base.Needs, "major", 9)
    monkeypatch.setattr(_native, "HAS_CUDA", True)
    monkeypatch.setattr(torch.backends.cudnn, "version", lambda: 91900)
    monkeypatch.setattr(flash_attn.importlib.metadata, "distributions", lambda name: packages & {name})
    monkeypatch.setattr(choice, "_fault", lambda *_: None)
    time_as(monkeypatch, flash_attn_4=6.0, flash_attn_3=7.0, cudnn=5.0, flash_attn_2=3.5, torch=3.4, native_fused=2.0)
    return packages


@pytest.mark.parametrize(
    ("packages", "features", "winner"),
    [
        ({"flash-attn-4", "flash-attn-3"}, {}, "flash_attn_3"),
        ({"flash-attn-4"}, {}, "flash_attn_4"),  # whose module has FlashAttention-2's name
        ({"flash-attn"}, {}, "cudnn"),
        ({"flash-attn-4"}, {"head_dim": 256, "value_dim": 256, "deterministic": True}, "torch"),
        (set(), {"mask": "fine", "softcap": True}, "native_fused"),
        (set(), {"mask": "fine", "softcap": True, "deterministic": True}, "native"),
    ],
)
def test_on_a_gpu_the_fastest_with_the_features_is_taken(installed, recwarn, packages, features, winner):
    installed |= packages
    assert choice.choose("auto", LLAMA._replace(**features), alone).name == winner
    assert not recwarn.list


def test_a_slow_fallback_says_what_to_install(installed):
    with pytest.warns(UserWarning, match=r"on the torch kernel.*dcp-attn\[flash-attn-4\]"):
        choice.choose("auto", LLAMA._replace(mask="window"), alone)


def test_what_no_kernel_has_is_refused_by_name(installed):
    installed.add("flash-attn-4")
    with pytest.raises(ValueError, match="no kernel can serve") as refusal:
        choice.choose("auto", LLAMA._replace(head_dim=512, value_dim=512), alone)
    for words in ("flash_attn_4", "cudnn", "torch", "native"):
        assert f"{words} lacks heads of 512" in str(refusal.value)
    assert "flash_attn_3 is not installed" in str(refusal.value)
    with pytest.raises(ValueError, match="no kernels for float32"):
        choice.choose("auto", LLAMA._replace(dtype=torch.float32), alone)
    with pytest.raises(ValueError, match="cudnn is for GPUs"):
        dcp_attn.plan([9], backend="cudnn").stats()


@pytest.mark.parametrize("window", [varlen.FULL, varlen.CAUSAL, (7, 0)])
def test_pytorch_accepts_the_calls_on_fake_gpu_tensors(window):
    with FakeTensorMode():
        q, k = (torch.empty(n, heads, 64, dtype=torch.bfloat16, device=GPU) for n, heads in ((30, 4), (50, 1)))
        starts = torch.empty(3, dtype=torch.int32, device=GPU)
        settings = varlen.Sequences(None, (starts, starts), (20, 40), window), base.Scores(0.1, 0.0)
        o, lse = pytorch.Flash().forward(q, k, k, (), *settings)
        gradients = pytorch.Flash().backward(varlen.Saved(o, q, k, k, o, lse), (), *settings, None)
    assert [x.shape for x in (o, lse, *gradients)] == [q.shape, (4, 30), q.shape, k.shape, k.shape]


def test_cudnns_calls_fit_pytorchs_schemas(monkeypatch):
    """Its operators have no fake form."""
    calls = []

    def bind(name):
        def call(*arguments, **options):
            schema = getattr(torch.ops.aten, name).default._schema
            torch._C._check_schema_allow_fake_script_object(schema, *arguments, **options)
            calls.append(dict(zip((each.name for each in schema.arguments), arguments, strict=False)))
            return arguments

        return call

    names = "_cudnn_attention_forward", "_cudnn_attention_backward"
    monkeypatch.setattr(pytorch, "aten", types.SimpleNamespace(**{name: bind(name) for name in names}))
    saved, starts = varlen.Saved(*(torch.empty(1) for _ in range(6))), (torch.empty(1), torch.empty(1))
    settings = varlen.Sequences(None, starts, (20, 300), varlen.CAUSAL), base.Scores(0.1, 0.0)
    pytorch.CuDNN().forward(*saved[1:4], (), *settings)
    pytorch.CuDNN().backward(saved, (), *settings, None)
    shared = {"query": saved.q, "key": saved.k, "value": saved.v, "cum_seq_q": starts[0], "cum_seq_k": starts[1]}
    for call, own in zip(calls, ({}, {"grad_out": saved.d_o, "out": saved.o, "logsumexp": saved.lse}), strict=True):
        assert all(call[name] is x for name, x in (shared | own).items())
        assert [call[name] for name in ("max_q", "max_k", "dropout_p", "is_causal")] == [256, 512, 0.0, True]


def test_attention_traces_on_fake_gpu_tensors():
    plan = dcp_attn.plan([30])
    with FakeTensorMode(allow_non_fake_inputs=True):
        q, k = (torch.empty(30, heads, 128, dtype=torch.bfloat16, device=GPU) for heads in (8, 2))
        out = dcp_attn.attention(q, k, k, plan)
    assert (out.shape, out.device) == (q.shape, GPU)


def test_flash_attention_4_and_the_merges_compile_for_hopper_and_blackwell():
    command = [sys.executable, "-W", "ignore", HERE / "compile_for_gpus.py"]
    jobs = {each: subprocess.Popen([*command, each], stdout=subprocess.PIPE, text=True) for each in ("90", "100")}
    printed = {architecture: job.communicate(timeout=900)[0] for architecture, job in jobs.items()}
    assert [text.count(f"compiled for sm_{architecture}") for architecture, text in printed.items()] == [2, 2]
