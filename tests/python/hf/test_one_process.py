"""transformers models in one process."""

import copy
import io
from unittest import mock

import dcp_attn
import models
import peft
import pytest
import torch
import transformers
from models import GQA, MIXED, SMALL
from plain import assert_close

from hf.support import ENCODER, POOLED, build, in_chunks, padded, text

ROWS = [text(40, 0), text(7, 1), text(19, 2)]
SEQ2SEQ = transformers.AutoModelForSeq2SeqLM


def gradients(model):
    return torch.cat([p.grad.flatten().float() for p in model.parameters() if p.requires_grad])


def assert_same_step(model, reference, tolerance=1e-4, **more):
    losses = [each(**padded(ROWS), **more).loss for each in (model, reference)]
    for loss in losses:
        (3 * loss).backward()
    assert_close(*losses, tolerance)
    assert_close(gradients(model), gradients(reference), 10 * tolerance)


def add_to_output(module, change):
    module.register_forward_hook(lambda _, __, output: output + change(output))


def test_the_probe_leaves_weights_gradients_modes_and_random_state_alone():
    model, reference = models.make("gpt2", resid_pdrop=0.5)
    model.transformer.h[1].eval()
    modes, state = [each.training for each in model.modules()], torch.get_rng_state()
    dcp_attn.hf.parallelize(model)
    assert torch.get_rng_state().equal(state)
    assert modes == [each.training for each in model.modules()]
    assert all(p.equal(q) and p.grad is None for p, q in zip(model.parameters(), reference.parameters(), strict=True))
    model.eval()(**padded(ROWS))
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    "change",
    [lambda x: 0.3 * x.roll(1, 1), lambda x: x * torch.arange(x.shape[1])[:, None].to(x) / 30],
    ids=["neighbour", "place"],
)
def test_the_probe_names_the_module_that_reads_other_tokens(change, dtype):
    model = models.make("llama")[0].to(dtype)
    dcp_attn.hf.enable(copy.deepcopy(model))
    add_to_output(model.model.layers[1].mlp, change)
    with pytest.raises(ValueError, match=r"DCP cannot run LlamaForCausalLM.*layers\.1\.mlp"):
        dcp_attn.hf.enable(model)
    assert "forward" not in vars(model)


def test_a_model_without_weights_is_refused_at_its_first_call():
    reference = models.make("llama")[0]
    with torch.device("meta"):
        model = dcp_attn.hf.parallelize(type(reference)(reference.config))
    model.to_empty(device="cpu").init_weights()
    model.model.rotary_emb = reference.model.rotary_emb
    model.load_state_dict(reference.state_dict())
    add_to_output(model.model.layers[0].mlp, lambda x: x.flip(1))
    with pytest.raises(ValueError, match=r"layers\.0\.mlp"):
        model(**padded(ROWS))


def test_a_hook_that_comes_before_the_first_call_is_proved():
    model = dcp_attn.hf.parallelize(models.make("llama")[0])
    add_to_output(model.model.layers[0].mlp, lambda x: x.flip(1))
    with pytest.raises(ValueError, match=r"layers\.0\.mlp"):
        model(**padded(ROWS))


def test_a_window_that_the_model_ignores_is_ignored():
    model, reference = build("llama", GQA | {"sliding_window": 4})
    dcp_attn.hf.enable(model)
    inputs, plan = dcp_attn.shard_batch([{"input_ids": row} for row in ROWS], config=model.config)
    assert_close(model(**inputs, dcp_plan=plan).loss, reference(**padded(ROWS)).loss, 1e-5)


def activated(model):
    config = peft.LoraConfig(target_modules=["q_proj"], alora_invocation_tokens=[3], task_type="CAUSAL_LM")
    return peft.get_peft_model(model, config)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torch.nn.Linear(2, 2), "not a transformers model"),
        (lambda: build("t5", {"d_model": 8, "num_layers": 1, "vocab_size": 64}, SEQ2SEQ)[0], "cross-attention"),
        (lambda: activated(models.make("llama")[0]), "activated LoRA"),
    ],
)
def test_what_cannot_be_served_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        dcp_attn.hf.parallelize(make())


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"output_attentions": True}, "output_attentions"),
        ({}, {"position_ids": torch.zeros(2, 5, dtype=torch.int64)}, "position_ids must be"),
    ],
)
def test_a_call_that_cannot_be_served_is_refused_by_name(changes, arguments, message):
    model = dcp_attn.hf.parallelize(models.make("llama", **changes)[0])
    with pytest.raises(ValueError, match=message):
        model(**padded(ROWS), **arguments)


@pytest.mark.parametrize(("name", "message"), [("heads", "from the model"), ("colour", "not an option")])
def test_an_unknown_option_is_refused(name, message):
    with pytest.raises(TypeError, match=f"{name}.*{message}"):
        dcp_attn.hf.parallelize(models.make("llama")[0], **{name: 2})


@pytest.mark.parametrize("install", [dcp_attn.hf.enable, dcp_attn.hf.parallelize])
def test_generate_works_and_disable_undoes(install):
    model, reference = models.make("qwen3")
    before = [set(vars(each)) for each in model.modules()], model.config.to_dict()
    install(model)
    prompts = {name: x for name, x in padded(ROWS, left=True).items() if name != "labels"}
    assert model.generate(**prompts, max_new_tokens=5).equal(reference.generate(**prompts, max_new_tokens=5))
    assert model.config.to_dict() == before[1]
    dcp_attn.hf.disable(model)
    assert [set(vars(each)) for each in model.modules()] == [set(vars(each)) for each in reference.modules()]
    assert model(**prompts).logits.equal(reference(**prompts).logits)
    with pytest.raises(ValueError, match="does not use DCP"):
        dcp_attn.hf.stats(model)


def test_a_decoding_loop_has_its_context_or_an_error():
    model, reference = models.make("qwen3")
    dcp_attn.hf.parallelize(model)
    prompt, token = torch.tensor(ROWS[:1]).split([39, 1], 1)
    with torch.no_grad():
        got = model(token, cache=model(prompt, use_cache=True).cache).logits
        assert_close(got, reference(torch.tensor(ROWS[:1])).logits[:, -1:], 1e-4)
        with pytest.raises(ValueError, match="makes no cache"):
            model(token, cache=model(prompt).cache)


def pickled(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, pickled])
def test_a_copy_uses_dcp_with_its_own_weights(duplicate):
    model, reference = models.make("qwen3")
    other = duplicate(dcp_attn.hf.parallelize(model))
    for p in model.parameters():
        p.data.zero_()
    assert_same_step(other, reference)
    assert dcp_attn.hf.stats(other)["tokens_computed"] == 66
    assert dcp_attn.hf.stats(model) == {}


@in_chunks
@mock.patch("dcp_attn.hf._loss.cross_entropy._CHUNK_ROWS", 10)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 1e-2), (torch.half, 2e-3)])
@pytest.mark.parametrize("is_frozen", [False, True])
@pytest.mark.parametrize(
    ("kind", "settings"),
    [("llama", GQA), ("gemma2", GQA | MIXED | {"final_logit_softcapping": 2.0}), ("phi", SMALL)],
    ids=["plain", "capped", "with a bias"],
)
def test_the_loss_in_chunks(kind, settings, is_frozen, dtype, tolerance):
    model, reference = (each.to(dtype) for each in build(kind, settings | {"tie_word_embeddings": False}))
    for each in (model, reference):
        each.lm_head.requires_grad_(not is_frozen)
    assert_same_step(dcp_attn.hf.parallelize(model), reference, tolerance)
    assert type(model(**padded(ROWS)).logits).__name__ == "LazyLogits"


def halve_the_logits(model):
    add_to_output(model.lm_head, lambda x: -x / 2)


def double_the_loss(model):
    stock = model.loss_function
    model.loss_function = lambda *args, **kwargs: 2 * stock(*args, **kwargs)


@in_chunks
@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize("change", [halve_the_logits, double_the_loss])
def test_a_changed_head_counts(change, is_late):
    model, reference = models.make("llama")
    dcp_attn.hf.parallelize(model)
    if is_late:
        model(**padded(ROWS))
    for each in (model, reference):
        change(each)
    assert_same_step(model, reference)
    assert_close(*(each(**padded(ROWS[:1])).logits + 0 for each in (model, reference)), 1e-4)


@in_chunks
def test_a_clone_of_the_logits_is_its_own():
    (model, reference), batch = models.make("llama"), padded(ROWS[:1])
    logits = dcp_attn.hf.parallelize(model)(**batch).logits
    logits.clone().zero_()
    assert_close(logits + 0, reference(**batch).logits, 1e-4)


@pytest.mark.parametrize(
    ("kind", "settings", "head", "left"),
    [
        ("bert", ENCODER, transformers.AutoModelForQuestionAnswering, False),
        ("bert", ENCODER, transformers.AutoModelForQuestionAnswering, True),
        ("bert", ENCODER, POOLED, True),
        ("llama", GQA | {"pad_token_id": 1}, POOLED, False),
    ],
    ids=["answers", "answers after padding", "first token", "last token"],
)
def test_padding_that_a_head_reads_is_computed(kind, settings, head, left):
    (model, reference), targets = build(kind, settings, head), torch.tensor([1, 0, 1])
    batch = padded(ROWS, left) | {"labels": targets}
    if head is not POOLED:
        batch |= dict.fromkeys(("start_positions", "end_positions"), batch.pop("labels"))
    losses = [each(**batch).loss for each in (dcp_attn.hf.parallelize(model), reference)]
    sum(losses).backward()
    assert_close(*losses, 1e-4)
    assert_close(gradients(model), gradients(reference), 1e-4)


def test_a_call_that_is_not_causal_shares_nothing():
    (model, reference), batch = models.make("llama"), padded([ROWS[2] + row for row in ROWS])
    assert_close(*(each(**batch, is_causal=False).loss for each in (dcp_attn.hf.parallelize(model), reference)), 1e-4)


@pytest.mark.parametrize("more", [{"target_modules": ["embed_tokens"]}, {"trainable_token_indices": [3, 4]}], ids=str)
def test_an_adapter_may_wrap_the_embedding(more):
    pair = models.make("llama")
    for each in pair:
        torch.manual_seed(1)
        peft.get_peft_model(each, peft.LoraConfig(**{"target_modules": ["q_proj"], "init_lora_weights": False} | more))
    assert_same_step(dcp_attn.hf.parallelize(pair[0]), pair[1])


def test_a_backbone_alone_makes_a_cache_when_asked():
    model, reference = build("llama", GQA, transformers.AutoModel)
    dcp_attn.hf.parallelize(model)
    prompt, token = torch.tensor(ROWS[:1]).split([39, 1], 1)
    with torch.no_grad():
        got = model(token, cache=model(prompt, use_cache=True).cache)[0]
        assert_close(got, reference(torch.tensor(ROWS[:1]))[0][:, -1:], 1e-4)


def test_the_loader_shares_no_tokens_that_differ_in_a_field():
    (model, reference), row = models.make("gpt2"), ROWS[2]
    dcp_attn.hf.enable(model)

    def samples(types):
        return [{"input_ids": row, "labels": [-100] * 15 + row[15:], "token_type_ids": x} for x in ([1] * 19, types)]

    def loss(given, **more):
        inputs, plan = dcp_attn.shard_batch(given, config=model.config, share_prefixes=True)
        return model(**inputs, dcp_plan=plan, **more).loss

    alike = samples([1] * 15 + [2] * 4)
    batch = {name: torch.tensor([each[name] for each in alike]) for name in alike[0]}
    assert_close(loss(alike), reference(**batch).loss, 1e-5)
    with pytest.raises(ValueError, match="differ in token_type_ids"):
        loss(samples([2] * 19))
    with pytest.raises(ValueError, match="logits_to_keep"):
        loss(alike, logits_to_keep=1)


@in_chunks
def test_logits_that_are_read_late_are_those_of_the_call():
    (model, reference), batch = models.make("llama"), padded(ROWS[:1])
    read, unread = (dcp_attn.hf.parallelize(model)(**batch) for _ in range(2))
    for each in (read, reference(**batch)):
        (each.loss + each.logits.square().mean()).backward()
    assert_close(gradients(model), gradients(reference), 1e-4)
    torch.optim.SGD(model.parameters(), 0.1).step()
    model.lm_head.weight.data.zero_()
    assert_close(unread.logits + 0, reference(**batch).logits, 1e-4)


@in_chunks
def test_logits_are_not_computed_with_other_adapters():
    model = peft.get_peft_model(models.make("llama")[0], peft.LoraConfig(target_modules=["lm_head"]))
    with dcp_attn.hf.parallelize(model).disable_adapter():
        output = model(**padded(ROWS))
    with pytest.raises(ValueError, match="adapters have since changed"):
        output.logits.sum()


def test_hidden_states_come_back_in_their_rows():
    (model, reference), batch = models.make("qwen3"), padded(ROWS, left=True)
    got, wanted = (each(**batch, output_hidden_states=True) for each in (dcp_attn.hf.parallelize(model), reference))
    real = batch["attention_mask"].bool()
    for one, other in zip(got.hidden_states, wanted.hidden_states, strict=True):
        assert_close(one[real], other[real], 1e-4)


def test_the_profiler_shows_the_phases():
    model = dcp_attn.hf.parallelize(models.make("llama")[0])
    with torch.profiler.profile() as profile, in_chunks:
        model(**padded(ROWS)).loss.backward()
    names = " ".join(event.name for event in profile.events() if "dcp" in event.name)
    assert all(phase in names for phase in ("pool", "plan_batch", "share_out", "return_rows", "loss", "backward"))


@pytest.mark.parametrize("divides", [True, False])
def test_accelerate_does_not_divide_the_loaders_loss_again(divides):
    import accelerate

    (model, reference), accelerator = (
        models.make("llama"),
        accelerate.Accelerator(cpu=True, gradient_accumulation_steps=3),
    )
    dcp_attn.hf.enable(model)
    samples = [{"input_ids": row} for row in ROWS]
    for inputs, plan in dcp_attn.DCPDataloader(samples, config=model.config, batch_size=1, accumulation_steps=3):
        loss = model(**inputs, dcp_plan=plan).loss
        accelerator.backward(loss) if divides else loss.backward()
    reference(**padded(ROWS)).loss.backward()
    assert_close(gradients(model), gradients(reference), 1e-4)
