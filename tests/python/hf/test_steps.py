"""`parallelize(trainer)`: the stock update, with each prefix once in a step, within a budget of tokens."""

import os
from functools import partial

import datasets
import dcp_attn
import peft
import pytest
import torch
import torch.distributed as dist
import transformers
import trl
from plain import assert_close
from ranks import on_ranks

from hf import hybrids
from hf.support import in_chunks, parallelize, text
from hf.trainers import (
    assert_same,
    compare,
    distillation,
    dpo,
    grpo,
    kto,
    lora,
    plain,
    reward,
    run,
    sft,
    tiny,
    tokenizer,
    turns,
    weights,
)

pytestmark = on_ranks(2)


@pytest.fixture(autouse=True)
def _on_the_cpu(monkeypatch):
    monkeypatch.setenv("ACCELERATE_USE_CPU", "true")


class Squared(transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        output = model(**inputs)
        return (output.loss.square(), output) if return_outputs else output.loss.square()


class Truncating(transformers.Trainer):
    """Its calls are not those that DCP saw coming."""

    def compute_loss(self, model, inputs, **more):
        return super().compute_loss(model, {name: x[:, :-2] for name, x in inputs.items()}, **more)


class Twice(transformers.Trainer):
    def compute_loss(self, model, inputs, **more):
        return (
            super().compute_loss(model, dict(inputs), **more)
            if more.get("return_outputs")
            else self.both(model, inputs)
        )

    def both(self, model, inputs):
        return model(**inputs).loss * model(**inputs).loss


class WithAState(transformers.Trainer):
    turn = 0

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        self.turn += 1
        output = model(**inputs)
        return (output.loss, output) if return_outputs else output.loss * (self.turn % 3 + dist.get_rank())


def hybrid():
    return hybrids.make("Qwen3.5", pad_token_id=0, eos_token_id=1)[0]


def mixture():
    return tiny("mixtral", num_local_experts=4, output_router_logits=True, router_aux_loss_coef=0.5)


CHECKPOINTED = {"gradient_checkpointing": True}
REENTRANT = CHECKPOINTED | {"gradient_checkpointing_kwargs": {"use_reentrant": True}}
# With a bound on the tokens computed, as a share of the real ones, and words that DCP must say, if any.
TRAINERS = {
    "Trainer": (partial(plain, 2, 4), 0.2),
    "Trainer, with clipping and a schedule": (
        partial(plain, 1, 4, max_grad_norm=0.5, warmup_steps=1, max_steps=3),
        0.3,
    ),
    "Trainer, with a short last step": (partial(plain, 1, 5, max_steps=-1, num_train_epochs=1), 0.3),
    "Trainer, with a short last batch": (partial(plain, 2, 2, rows=13, max_steps=-1, num_train_epochs=1), 0.3),
    "Trainer, padded on the left": (partial(plain, 2, 4, left=True), 0.25),
    "Trainer, with smoothing": (partial(plain, 2, 4, left=True, label_smoothing_factor=0.1), 0.4, "from the logits"),
    "a loss that is no sum": (partial(plain, 2, 4, Squared), 0.2, "does not know Squared.compute_loss"),
    "a loss that changes its inputs": (partial(plain, 1, 8, Truncating), 0.7),
    "a loss that calls twice": (partial(plain, 1, 8, Twice), 0.5),
    "a loss with a state": (partial(plain, 1, 8, WithAState), 0.2, "keeps a state in self.turn"),
    "SFT": (partial(sft, 1, 8), 0.2),
    "SFT, without padding": (partial(sft, 2, 4, padding_free=True, max_length=None), 0.2),
    "SFT, packed": (partial(sft, 1, 2, packing=True, max_length=400), 0.3),
    "SFT, with LoRA and checkpointing": (partial(sft, 2, 4, adapter=lora(), **CHECKPOINTED), 0.2),
    "SFT, with reentrant checkpointing": (partial(sft, 1, 8, **REENTRANT), 0.2),
    "SFT of a hybrid": (lambda: sft(2, 4, hybrid()), 0.2),
    "SFT of a mixture": (lambda: sft(2, 4, mixture()), 0.2, "balance loss"),
    "DPO": (partial(dpo, 2, 4), 0.25),
    "DPO, with LoRA": (partial(dpo, 1, 8, lora()), 0.25),
    "KTO": (partial(kto, 2, 4), 0.4, "mean over all ranks"),
    "reward": (partial(reward, 2, 4), 0.25),
    "GRPO": (partial(grpo, 2, 4), 0.36),
    "GRPO, with a reference and old log-probabilities": (partial(grpo, 2, 4, beta=0.1, num_iterations=2), 0.36),
    "GRPO, generating for two steps": (partial(grpo, 2, 2, steps_per_generation=4, loss_type="grpo"), 0.55),
    "GRPO, generating twice in a step": (partial(grpo, 2, 4, steps_per_generation=2), 0.36),
    "GRPO, with bnpo": (partial(grpo, 2, 4, loss_type="bnpo"), 0.8, "mean over each micro-batch's tokens"),
    "GRPO, with a quantile": (partial(grpo, 2, 4, top_entropy_quantile=0.5), 0.9, "compares the entropies"),
    "GRPO, with an entropy bonus": (partial(grpo, 2, 4, entropy_coef=0.5), 0.8, "mean over each micro-batch's tokens"),
    "RLOO": (partial(grpo, 2, 4, "RLOO"), 0.36),
    "distillation": (partial(distillation, 2, 4), 0.45),
}
QUICK = ("Trainer", "SFT", "GRPO")
OLDEST = ("Trainer", "SFT", "SFT, packed", "GRPO")


def marked(name):
    return pytest.param(name, marks=[pytest.mark.quick] * (name in QUICK) + [pytest.mark.oldest] * (name in OLDEST))


@in_chunks
@pytest.mark.parametrize("name", [marked(name) for name in TRAINERS])
def test_the_update_is_the_stock_one_and_prefixes_are_shared(name):
    make, share, *words = TRAINERS[name]
    ours = compare(make)
    assert ours.total("tokens_computed") <= share * ours.total("tokens_real")
    assert words[0] in ours.notices if words else not ours.notices or "DCP_OLDEST" in os.environ


def test_an_entropy_that_is_only_logged_costs_nothing_in_backward(monkeypatch):
    from trl.kernels.chunked_logprob import ChunkedLogProbFunction as Head

    stock, gradients = Head.backward, []
    monkeypatch.setattr(Head, "backward", lambda *given: gradients.append(given[2]) or stock(*given))
    parallelize(sft(2, 2)).train()
    assert set(gradients) == {None}


@on_ranks(4)
@pytest.mark.parametrize("make", [partial(sft, 1, 4), partial(grpo, 1, 4)], ids=["SFT", "GRPO"])
def test_more_ranks(make):
    ours = compare(make)
    assert ours.total("tokens_computed") <= 0.4 * ours.total("tokens_real")


def test_each_prefix_is_computed_exactly_once():
    rows = [tuple(tokenizer().encode(each["prompt"] + each["completion"])) for each in turns()]
    prefixes = {row[: end + 1] for row in rows for end in range(len(row))}
    ours = run(partial(plain, 1, 8), {})
    assert [each["dcp/tokens_computed"] for each in ours.logs[:2]] == [len(prefixes)] * 2
    assert sum(ours.passes) == 2 * len(prefixes)


def documents(length):
    return datasets.Dataset.from_list([{"input_ids": text(length, seed)} for seed in range(16)])


BUDGETS = {
    "SFT": (lambda: sft(1, 2, data=documents(200)), 100),
    "SFT, with two rows in a batch": (lambda: sft(2, 2, data=documents(200)), 101),
    "Trainer": (partial(plain, 2, 2), 85),
    "a loss that is no sum": (partial(plain, 1, 2, Squared), 85),
    "DPO": (partial(dpo, 2, 2), 62),
    "GRPO": (partial(grpo, 2, 2, beta=0.1, loss_type="grpo"), 55),
}


@in_chunks
@pytest.mark.parametrize("name", BUDGETS)
def test_rows_take_turns_below_their_length(name):
    make, budget = BUDGETS[name]
    compare(make, max_tokens=budget)


def test_a_row_that_cannot_fit_is_refused_on_every_rank_before_any_work():
    trainer = sft(1, 2, data=documents(200))
    with pytest.raises(ValueError, match=r"200 tokens.* can hold 180\. Raise max_tokens to 100, use 3 ranks"):
        parallelize(trainer, max_tokens=90).train()
    assert all(each.grad is None for each in trainer.model.parameters())


def test_a_loss_with_a_state_cannot_take_turns():
    with pytest.raises(ValueError, match=r"cannot take turns, because WithAState\.compute_loss keeps a state"):
        parallelize(plain(1, 2, WithAState), max_tokens=70).train()


def test_mixed_precision_errs_no_more_than_without_dcp():
    exact = run(partial(sft, 2, 4)).update
    errors = [(run(partial(sft, 2, 4, bf16=True), options).update - exact).norm() for options in (None, {})]
    assert 0 < errors[1] < 2 * errors[0]


@pytest.mark.parametrize("make", [partial(sft, 1, 2), partial(dpo, 2, 2)], ids=["SFT", "DPO"])
def test_resuming(make, tmp_path):
    make = partial(make, max_steps=3, save_strategy="steps", save_steps=2, output_dir=tmp_path)
    stock = run(make)
    resumed = run(make, {}, resume_from_checkpoint=str(tmp_path / "checkpoint-2"))
    assert_close(resumed.update, stock.update, 2e-4)


def test_callbacks_see_the_same_events():
    def events(options):
        found = []

        class Noting(transformers.TrainerCallback):
            def __getattribute__(self, name):
                return lambda args, state, control, **_: found.append((name, state.global_step))

        run(partial(plain, 2, 3, given={"callbacks": [Noting()]}), options)
        return found

    assert events({"max_tokens": 85}) == events(None)


def test_predictions_have_their_stock_values():
    stock, ours = (each.predict(each.eval_dataset) for each in (plain(1, 1), parallelize(plain(1, 1), max_tokens=90)))
    is_real = torch.tensor(stock.label_ids != -100)
    assert_close(*(torch.tensor(each.predictions)[is_real] for each in (ours, stock)), 1e-4)


def test_disable_gives_the_stock_trainer_back():
    def make():
        trainer = parallelize(dpo(1, 2))
        dcp_attn.hf.disable(trainer)
        return trainer

    undone, stock = run(make), run(partial(dpo, 1, 2))
    assert_same(undone, stock, 0)
    assert undone.passes == stock.passes
    assert not undone.total("tokens_computed")


def test_a_step_with_nothing_to_share_says_so_once():
    assert run(lambda: sft(1, 2, data=documents(30)), {}).notices.count("found no prefix to share") == 1


def test_dropout_is_shared_where_that_keeps_the_expected_gradient():
    """One draw for a shared token changes the gradient's variance, not its mean. Without dropout the mean differs."""

    def mean_gradient(rate, options, steps=40):
        sums = []

        class Summing(transformers.TrainerCallback):
            def on_pre_optimizer_step(self, *_, model, **__):
                sums.append(torch.cat([x.grad.flatten() for x in model.parameters() if x.requires_grad]))

        def make():
            short = {"data": turns(1, 4), "learning_rate": 0.0, "max_steps": steps, "logging_steps": steps}
            trainer = sft(1, 2, adapter=lora(lora_dropout=rate), **short)
            trainer.add_callback(Summing)
            torch.manual_seed(dist.get_rank())
            return trainer

        found = run(make, options)
        assert options is None or found.total("tokens_computed") < 0.4 * found.total("tokens_real")
        return torch.stack(sums).mean(0), torch.stack(sums).var(0).sum() / steps

    (stock, noise), (ours, own_noise) = mean_gradient(0.3, None), mean_gradient(0.3, {})
    assert (ours - stock).square().sum() < 1.5 * (noise + own_noise)
    assert (mean_gradient(0.0, None, 2)[0] - stock).square().sum() > 3 * (noise + own_noise)


def test_dropout_is_not_shared_under_an_unknown_loss():
    ours = run(lambda: plain(1, 2, Squared, peft.get_peft_model(tiny(), lora(lora_dropout=0.1))), {})
    assert ours.total("tokens_computed") >= ours.total("tokens_real")
    assert ours.notices.count("the model has lora_dropout") == 1


@on_ranks(1)
def test_an_asynchronous_trainer_is_refused_by_name():
    with pytest.raises(ValueError, match="DCP cannot run AsyncGRPOTrainer"):
        parallelize(object.__new__(trl.AsyncGRPOTrainer))


def test_a_saved_model_has_no_trace_of_dcp(tmp_path):
    trainer = run(partial(plain, 1, 2), {}).trainer
    trainer.save_model(tmp_path)
    dist.barrier()
    assert "dcp" not in (tmp_path / "config.json").read_text()
    assert weights(type(trainer.model).from_pretrained(tmp_path)).equal(weights(trainer.model))
