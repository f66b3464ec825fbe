"""Recurrent layers and unsplit models in one process."""

import copy
import pickle

import dcp_attn
import models
import pytest
import torch
from models import SMALL
from plain import assert_close

from hf.hybrids import make
from hf.support import build, padded, text

pytestmark = pytest.mark.filterwarnings("ignore:DCP cannot split")
ROWS = [text(40, 0), text(7, 1), text(19, 2)]


def planners_options(model):
    dcp_attn.hf.enable(model)
    return dcp_attn.shard_batch([models.sample(9)], config=model.config)[1].layers[0].options


def test_the_planner_is_told_what_a_cut_costs():
    state, transition, channels = 4 * 8 * 6, 4 * 8 * 8, 2 * 2 * 8 + 4 * 6
    one_layer = 2 * 4 * (2 * state + transition + 3 * channels)
    layers = {"num_hidden_layers": 5, "layer_types": ["linear_attention"] * 3 + ["full_attention"] * 2}
    assert planners_options(make("Qwen3.5", **layers)[0]).cut_bytes == 3 * one_layer // 2
    assert planners_options(models.make("llama")[0]).cut_bytes == 0


@pytest.mark.parametrize("name", ["Qwen3.5", "Bamba", "LFM2", "BLOOM"])
def test_a_model_generates_and_is_pickled_as_before(name):
    model, reference = make(name)
    model = pickle.loads(pickle.dumps(dcp_attn.hf.parallelize(model)))
    options = {"inputs": torch.tensor(ROWS[1:2]), "max_new_tokens": 3}
    assert model.generate(**options).equal(reference.generate(**options))
    assert_close(model(**padded(ROWS)).loss, reference(**padded(ROWS)).loss, 1e-4)


@pytest.mark.parametrize("name", ["Qwen3.5", "Bamba"])
def test_under_autocast_a_hybrid_is_as_near_as_rounding(name):
    model, reference = make(name)
    dcp_attn.hf.parallelize(model)
    batch = padded([ROWS[0] + row for row in ROWS])  # the shared prefix's state is passed on
    with torch.autocast("cpu", torch.bfloat16):
        got, wanted = (each(**batch, use_cache=False).loss for each in (model, reference))
    got.backward()
    assert_close(got, wanted, 1e-2)


def test_a_model_that_cannot_be_split_says_so_and_why():
    with pytest.warns(UserWarning, match="cannot split the documents of DeepseekV32ForCausalLM.*mask or bias"):
        dcp_attn.hf.enable(make("DeepSeek-V3.2")[0])


def test_an_unsplit_model_may_be_proved_at_its_first_call():
    reference = make("DeepSeek-V3.2")[1]
    model = dcp_attn.hf.parallelize(copy.deepcopy(reference).to("meta")).to_empty(device="cpu")
    model.load_state_dict(reference.state_dict())
    model.model.rotary_emb = reference.model.rotary_emb
    batch = padded(ROWS[:1])
    assert_close(model(**batch).loss, reference(**batch).loss, 1e-4)


def test_an_unsplit_model_refuses_what_it_would_get_wrong():
    sizes = {"vocab_size": 64, "d_model": 16, "decoder_layers": 1, "decoder_attention_heads": 2, "decoder_ffn_dim": 8}
    model, reference = build("trocr", sizes | {"dropout": 0.0, "init_std": 0.2})
    dcp_attn.hf.parallelize(model)
    assert_close(*(each(**padded(ROWS, left=True)).logits + 0 for each in (model, reference)), 1e-4)
    with pytest.raises(ValueError, match="attentions"):
        model(**padded(ROWS), output_attentions=True)
    inputs, plan = dcp_attn.shard_batch([models.sample(9)], lambda _: "window:size=2", config=model.config)
    with pytest.raises(ValueError, match="cannot take a mask_fn"):
        model(**inputs, dcp_plan=plan)


def test_an_unsplit_encoder_shares_no_prefix():
    model, reference = make("DeBERTa-v2, masked")
    batch = padded([ROWS[1] + row for row in ROWS])
    assert_close(dcp_attn.hf.parallelize(model.eval())(**batch).loss, reference.eval()(**batch).loss, 1e-4)


def test_rwkv_keeps_a_call_with_its_state():
    model, reference = (each.train() for each in build("rwkv", SMALL))
    dcp_attn.hf.parallelize(model)
    assert_close(model(**padded(ROWS)).loss, reference(**padded(ROWS)).loss, 1e-4)
    ids = torch.tensor(ROWS[:1])
    with torch.no_grad():
        got, wanted = (each(ids, state=reference(ids, use_cache=True).state).logits for each in (model, reference))
    assert got.equal(wanted)
