"""Which kernel runs, and what the real packages make of its calls. No test here needs a GPU."""

import itertools
import logging
import random
import re
import subprocess
import sys
import threading
import types

import dcp_attn
import numpy as np
import plain
import pytest
import torch
from conftest import HERE
from dcp_attn import _native
from dcp_attn._kernels import base, choice, flash_attn, measure, pytorch, pytorch_cpu, varlen
from dcp_attn._kernels.native import Native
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
    monkeypatch.setattr(measure, "tflops", lambda backend, needs: (rates.get(backend.name, 1.0),) * 2)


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
    monkeypatch.setitem(choice.BACKENDS, "cpu", [kind(), Native("native", fused=False)])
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
    monkeypatch.setattr(choice, "_advised", threading.Event())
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
@pytest.mark.filterwarnings("ignore:DCP runs attention")
def test_on_a_gpu_the_fastest_with_the_features_is_taken(installed, packages, features, winner):
    installed |= packages
    assert choice.choose("auto", LLAMA._replace(**features), alone).name == winner


@pytest.mark.filterwarnings("ignore:DCP runs attention")
def test_dcps_own_gpu_kernels_are_tried_only_where_no_other_can_serve(installed, monkeypatch):
    tried, broken = set(), set()
    time_as(monkeypatch, native=9.0, native_fused=9.0)
    monkeypatch.setattr(choice, "_fault", lambda backend, _: tried.add(backend.name) or backend.name in broken)
    for mask in ("causal", "window", "fine"):
        choice.choose("auto", LLAMA._replace(mask=mask), alone)
    assert tried == {"cudnn", "torch"}
    broken |= tried
    assert choice.choose("auto", LLAMA._replace(group=1), alone).name == "native_fused"
    assert tried == {"cudnn", "torch", "native_fused"}


@pytest.mark.parametrize(
    ("packages", "major", "mask", "words"),
    [
        (set(), 9, "causal", "the cudnn kernel.*1.2 times"),
        ({"flash-attn"}, 9, "window", "the flash_attn_2 kernel.*1.8 times"),
        ({"flash-attn-3"}, 9, "causal", None),
        ({"flash-attn-4"}, 10, "causal", None),
        (set(), 8, "causal", None),
    ],
)
def test_a_job_is_told_once_what_a_faster_kernel_gains(installed, monkeypatch, recwarn, packages, major, mask, words):
    installed |= packages
    monkeypatch.setattr(base.Needs, "major", major)
    for group in (1, 4):
        choice.choose("auto", LLAMA._replace(mask=mask, group=group), alone)
    assert [bool(re.search(rf"{words}.*pip install", str(each.message))) for each in recwarn] == [True] * bool(words)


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


@pytest.fixture
def cudnn_shapes(monkeypatch):
    """cuDNN's operators have no fake form. These check each call against the schema, and compute it in fp64."""
    shapes = set()

    def attend(query, key, value, cum_seq_q, cum_seq_k, max_q, max_k, is_causal, scale, **_):
        o, lse = torch.full_like(query, torch.nan), torch.full(query.shape[1::-1], torch.nan)
        spans = (itertools.starmap(slice, itertools.pairwise(x.tolist())) for x in (cum_seq_q, cum_seq_k))
        for rows, keys in zip(*spans, strict=True):
            seen = torch.ones(len(query[rows]), len(key[keys]), dtype=torch.bool)
            assert seen.shape[0] <= max_q
            assert seen.shape[1] <= max_k
            if len(seen):
                found = plain.attention(query[rows], key[keys], value[keys], seen.tril() if is_causal else seen, scale)
                o[rows], lse[:, rows] = found[0], found[1].T
        return o, lse

    def differentiate(grad_out, out, logsumexp, **given):
        inputs = {name: given.pop(name).detach().requires_grad_() for name in ("query", "key", "value")}
        with torch.enable_grad():
            o, lse = attend(**inputs, **given)
        real = int(given["cum_seq_q"][-1])
        plain.assert_close(out[:real], o[:real])
        plain.assert_close(logsumexp[:, :real], lse[:, :real])
        assert (out.shape, logsumexp.shape) == (o.shape, lse.shape)
        return torch.autograd.grad(o, list(inputs.values()), grad_out)

    def bind(name, compute):
        def call(*arguments, **options):
            schema = getattr(torch.ops.aten, name).default._schema
            torch._C._check_schema_allow_fake_script_object(schema, *arguments, **options)
            assert all(x.is_contiguous() for x in arguments if isinstance(x, torch.Tensor))
            shapes.add((name, *(getattr(x, "shape", x) for x in arguments)))
            return compute(**dict(zip((each.name for each in schema.arguments), arguments, strict=False)), **options)

        return call

    operators = {"_cudnn_attention_forward": attend, "_cudnn_attention_backward": differentiate}
    monkeypatch.setattr(pytorch, "aten", types.SimpleNamespace(**{x: bind(x, operators[x]) for x in operators}))
    return shapes


def test_cudnn_gets_the_same_shapes_for_batches_of_about_one_size(cudnn_shapes):
    for lengths in ([270, 9, 40], [301, 1, 77, 5], [400, 30, 2]):
        inputs = [torch.randn(sum(lengths), heads, 8, requires_grad=True) for heads in (4, 2, 2)]
        wanted = plain.attention(*inputs, plain.causal(lengths))[0]
        d_o, starts = torch.randn(wanted.shape), torch.tensor([0, *lengths]).cumsum(0).int()
        sequences = varlen.Sequences(None, (starts, starts), (max(lengths),) * 2, varlen.CAUSAL)
        with torch.no_grad():
            o, lse = pytorch.CuDNN().forward(*inputs, (), sequences, base.Scores(8**-0.5, 0.0))
            saved = varlen.Saved(d_o, *inputs, o, lse)
            got = pytorch.CuDNN().backward(saved, (), sequences, base.Scores(8**-0.5, 0.0), None)
        for pair in zip((o, *got), (wanted, *torch.autograd.grad(wanted, inputs, d_o.double())), strict=True):
            plain.assert_close(*pair)
    assert len(cudnn_shapes) == 2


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
