"""PEFT's methods: each that DCP accepts gives the stock gradients with weights that are not zero."""

import copy

import peft
import pytest
from dcp_attn.hf._patches.peft import PER_TOKEN
from plain import assert_close
from ranks import on_ranks

from hf.support import gradients, own_rows, padded, parallelize, perturbed, text
from hf.trainers import tiny

pytestmark = [on_ranks(2), pytest.mark.filterwarnings("ignore")]

LINEAR = {"target_modules": ["q_proj", "o_proj"]}
OPTIONS = {
    "adalora": LINEAR | {"total_step": 10},
    "c3a": LINEAR | {"block_size": 8},
    "fourierft": LINEAR | {"n_frequency": 50},
    "ia3": LINEAR | {"feedforward_modules": ["o_proj"]},
    "ln_tuning": {"target_modules": ["input_layernorm"]},
    "miss": LINEAR | {"r": 4},
    "oft": LINEAR | {"oft_block_size": 8},
    "psoft": LINEAR | {"r": 4},
    "road": LINEAR | {"group_size": 8},
    "shira": LINEAR | {"r": 4},
    "trainable_tokens": {"token_indices": [3, 4]},
    "vblora": LINEAR | {"vector_length": 8, "num_vectors": 8},
    "waveft": LINEAR | {"n_frequency": 50},
}


def config_of(method, **options):
    return peft.PEFT_TYPE_TO_CONFIG_MAPPING[peft.PeftType(method.upper())](**options)


def assert_as_stock(config):
    model, reference = (perturbed(peft.get_peft_model(tiny(), copy.deepcopy(config))) for _ in range(2))
    parallelize(model)
    batch = padded([text(9, 0) + row for row in own_rows()])
    losses = [each(**batch).loss for each in (model, reference)]
    for loss in losses:
        loss.backward()
    assert_close(*losses, 1e-4)
    assert gradients(reference).abs().max() > 0
    assert_close(gradients(model), gradients(reference), 2e-4)


@pytest.mark.parametrize("method", sorted(PER_TOKEN))
def test_a_method_that_acts_on_each_token(method):
    assert_as_stock(config_of(method, **OPTIONS.get(method, LINEAR)))


@pytest.mark.parametrize("method", ["prompt_tuning", "p_tuning", "prefix_tuning"])
def test_a_method_that_acts_outside_the_layers(method):
    more = {"encoder_hidden_size": 8} if method == "p_tuning" else {}
    assert_as_stock(config_of(method, task_type="CAUSAL_LM", num_virtual_tokens=4, **more))


@pytest.mark.parametrize(
    ("method", "more", "message"),
    [("lily", {}, "'lily'"), ("poly", {}, "'poly'"), ("loha", {"rank_dropout": 0.1}, "rank_dropout")],
)
def test_any_other_is_refused_by_name_even_while_it_is_zero(method, more, message):
    model = parallelize(tiny())
    model(**padded(own_rows()))
    model = peft.get_peft_model(model, config_of(method, task_type="CAUSAL_LM", **LINEAR, **more))
    with pytest.raises(ValueError, match=message):
        model(**padded(own_rows()))
