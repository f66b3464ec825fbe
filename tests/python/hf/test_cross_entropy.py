"""The loss in chunks, against PyTorch's cross entropy on whole logits in fp64."""

import itertools
from functools import partial

import pytest
import torch
from dcp_attn.hf._loss import cross_entropy
from dcp_attn.hf._loss.cross_entropy import Transform, per_row, summed
from plain import assert_close
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode

pytestmark = pytest.mark.quick
VOCABULARY, WIDTH = 300, 24
TRANSFORMS = [Transform(), Transform(0.3), Transform(cap=2.0), Transform(1.7, 3.0)]


@pytest.fixture(autouse=True)
def _small_chunks(monkeypatch):
    for name, value in {"_CHUNK_ROWS": 20, "_BLOCK_VALUES": 7 * VOCABULARY, "_RECOMPUTED_LOGITS": 9000}.items():
        monkeypatch.setattr(cross_entropy, name, value)


def draw(rows, dtype=torch.float32, trained=(True,) * 3):
    torch.manual_seed(rows)
    inputs = torch.randn(rows, WIDTH), torch.randn(VOCABULARY, WIDTH) / 2, torch.randn(VOCABULARY)
    labels = torch.randint(VOCABULARY, (rows,)).masked_fill(torch.rand(rows) < 0.2, -100)
    return *(x.to(dtype).requires_grad_(each) for x, each in zip(inputs, trained, strict=True)), labels


def stock(hidden, weight, bias, labels, transform, reduction="sum"):
    logits = functional.linear(hidden, weight, bias) * transform.scale
    logits = torch.tanh(logits / transform.cap) * transform.cap if transform.cap else logits
    return functional.cross_entropy(
        logits.to(torch.promote_types(logits.dtype, torch.float32)), labels, reduction=reduction
    )


def exact(hidden, weight, bias, *more):
    return stock(hidden.double(), weight.double(), None if bias is None else bias.double(), *more)


def results(loss, inputs, factor=0.37):
    trained = [x for x in inputs if x is not None and x.requires_grad]
    return loss, *(torch.autograd.grad((loss * factor).sum(), trained) if trained else ())


def assert_exact(inputs, transform):
    got, wanted = (results(each(*inputs, transform), inputs) for each in (summed, exact))
    assert got[0].dtype == torch.float32
    for pair in zip(got, wanted, strict=True):
        assert_close(*pair, 1e-5)


@pytest.mark.parametrize("transform", TRANSFORMS, ids=str)
@pytest.mark.parametrize("rows", [0, 1, 20, 47, 400])
def test_the_sum_and_its_gradients_are_exact(rows, transform):
    hidden, weight, bias, labels = draw(rows)
    assert_exact((hidden, weight, bias, labels), transform)
    assert_exact((hidden, weight, None, labels), transform)


@pytest.mark.parametrize("trained", list(itertools.product([False, True], repeat=3)), ids=str)
def test_any_of_the_inputs_may_be_frozen(trained):
    assert_exact(draw(47, trained=trained), Transform(cap=2.0))


def test_it_takes_no_more_products_than_the_stock_loss():
    def products(trained, with_gradients=True):
        hidden, weight, _, labels = draw(47, trained=trained)
        in_place = {torch.ops.aten.addmm_: lambda _, a, b, **__: 2 * a[0] * a[1] * b[1]}
        with FlopCounterMode(display=False, custom_mapping=in_place) as counter, torch.set_grad_enabled(with_gradients):
            results(summed(hidden, weight, None, labels, Transform()), (hidden, weight) * with_gradients)
        return counter.get_total_flops() / (2 * 47 * VOCABULARY * WIDTH)

    assert [products((True, True, True)), products((True, False, False)), products((True,) * 3, False)] == [3, 2, 1]


@pytest.mark.parametrize("transform", TRANSFORMS[::3], ids=str)
@pytest.mark.parametrize("is_autocast", [False, True])
@pytest.mark.parametrize(("dtype", "factor"), [(torch.bfloat16, 1 / 777), (torch.float16, 4096 / 777)])
def test_in_half_precision_it_is_about_as_near_as_the_stock_loss(dtype, factor, is_autocast, transform):
    inputs = draw(900, torch.float32 if is_autocast else dtype)
    with torch.autocast("cpu", dtype, enabled=is_autocast):
        losses = summed(*inputs, transform), stock(*inputs, transform)
    wide = [x.detach().double().requires_grad_() for x in inputs[:3]]
    wanted = results(exact(*wide, inputs[3], transform), wide, factor)
    ours, theirs = (results(loss, inputs, factor) for loss in losses)
    assert_close(ours[0], wanted[0], 1e-3)
    for got, usual, right in zip(ours[1:], theirs[1:], wanted[1:], strict=True):
        assert got.dtype == usual.dtype
        assert (got - right).norm() <= 2 * (usual - right).norm()


def test_in_fp16_a_frequent_label_does_not_overflow():
    hidden, weight = torch.full((900, WIDTH), 200.0).half(), torch.zeros(VOCABULARY, WIDTH).half().requires_grad_()
    inputs = hidden, weight, None, torch.zeros(900, dtype=torch.int64)
    assert_close(*(results(each(*inputs, Transform()), inputs, 1 / 900)[1] for each in (summed, exact)), 1e-2)


def test_backward_may_run_twice_but_has_no_derivative():
    inputs = draw(47)
    loss = summed(*inputs, Transform())
    first, second = (torch.autograd.grad(factor * loss, inputs[:3], retain_graph=True) for factor in (4, 2))
    assert all(a.equal(2 * b) for a, b in zip(first, second, strict=True))
    with pytest.raises(RuntimeError, match="cannot take create_graph=True"):
        torch.autograd.grad(loss, inputs[0], create_graph=True)


def test_no_value_is_read_on_the_host():
    """Meta tensors have none."""
    hidden, weight, bias, labels = (x.detach().to("meta").requires_grad_(x.requires_grad) for x in draw(47))
    summed(hidden, weight, bias, labels, Transform(2.0, 3.0)).backward()
    assert weight.grad.shape == weight.shape


@pytest.mark.parametrize("transform", TRANSFORMS[::3], ids=str)
@pytest.mark.parametrize("rows", [0, 47])
def test_each_rows_loss_is_exact(rows, transform):
    inputs = hidden, weight, bias, labels = draw(rows)
    got = per_row(partial(functional.linear, weight=weight, bias=bias), hidden, labels, VOCABULARY, transform)
    factors, wanted = torch.rand(rows), exact(*inputs, transform, "none")
    for pair in zip(results(got, inputs, factors), results(wanted, inputs, factors), strict=True):
        assert_close(*pair, 1e-5)


def test_a_head_with_dropout_drops_the_same_in_backward():
    hidden, weight, _, labels = draw(25)

    def project(rows):
        return functional.dropout(rows) @ weight.T

    torch.manual_seed(0)
    got = results(per_row(project, hidden, labels, VOCABULARY, Transform()).sum(), [weight])
    torch.manual_seed(0)
    wanted = results(functional.cross_entropy(project(hidden), labels, reduction="sum"), [weight])
    assert_close(got[1], wanted[1])
