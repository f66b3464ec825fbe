"""Stock trainers on tiny models, and a comparison of their training with and without `parallelize`."""

import copy
import random
import tempfile
import warnings
from typing import NamedTuple

import datasets
import dcp_attn
import peft
import tokenizers
import torch
import torch.distributed as dist
import transformers
import trl
from models import GQA
from plain import assert_close

from hf.support import POOLED, build, padded, parallelize, perturbed, text

SIZES = GQA | {"pad_token_id": 0, "eos_token_id": 1, "bos_token_id": None}
COMMON = {"use_cpu": True, "bf16": False, "optim": "sgd", "learning_rate": 0.02, "max_steps": 2, "max_grad_norm": 0}
COMMON |= {"per_device_eval_batch_size": 2, "gradient_checkpointing": False, "ddp_find_unused_parameters": False}
COMMON |= {"report_to": [], "disable_tqdm": True, "save_strategy": "no", "logging_steps": 1}
COMMON |= {"dataloader_pin_memory": False, "ddp_backend": "gloo"}
FOLDER = tempfile.TemporaryDirectory()


def tokenizer():
    backend = tokenizers.Tokenizer(tokenizers.models.WordLevel({f"w{n}": n for n in range(64)}, unk_token="w63"))
    backend.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=backend, pad_token="w0", eos_token="w1")


def words(length, seed):
    return "".join(f" w{n}" for n in text(length, seed)) + " "


def tiny(kind="qwen3", head=transformers.AutoModelForCausalLM, seed=0, **changes):
    model = perturbed(build(kind, SIZES | changes, head)[0], seed)
    model.set_attn_implementation("sdpa")
    return model


def saved(model, name="model"):
    """For trainers that load their models by name."""
    if dist.get_rank() == 0:
        model.save_pretrained(f"{FOLDER.name}/{name}")
    dist.barrier()
    return f"{FOLDER.name}/{name}"


def lora(**more):
    return peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False, task_type="CAUSAL_LM", **more)


def arguments(kind, batch, accumulation, **more):
    sizes = {"per_device_train_batch_size": batch, "gradient_accumulation_steps": accumulation}
    return kind(**{"output_dir": f"{FOLDER.name}/out"} | COMMON | sizes | more)


def turns(episodes=2, each=8):
    """An agent's, a row for each, under one system prompt."""
    rows = []
    for episode in range(episodes):
        history = words(60, 0) + words(10 + 3 * episode, 100 + episode)
        for turn in range(each):
            rows.append({"prompt": history, "completion": words(3 + turn % 4, 1000 * episode + turn + 1)})
            history += rows[-1]["completion"] + words(5, 2000 + turn)
    return datasets.Dataset.from_list(rows)


def pairs(count=32):
    prompts = (words(60, 0) + words(5 + 3 * (i % 8), 1 + i) for i in range(count))
    return datasets.Dataset.from_list(
        [
            {"prompt": x, "chosen": words(3 + i % 5, 100 + i), "rejected": words(6, 200 + i)}
            for i, x in enumerate(prompts)
        ]
    )


def plain(batch, accumulation, kind=transformers.Trainer, model=None, left=False, rows=16, given=None, **more):
    data = [{"input_ids": tokenizer().encode(each["prompt"] + each["completion"])} for each in turns()][:rows]

    def collate(samples):
        return padded([each["input_ids"] for each in samples], left)

    settings = arguments(transformers.TrainingArguments, batch, accumulation, **more)
    return kind(model or tiny(), settings, collate, data, data[:8], **given or {})


def sft(batch, accumulation, model=None, adapter=None, data=None, **more):
    sets = {"train_dataset": data or turns(), "eval_dataset": turns(1), "processing_class": tokenizer()}
    settings = arguments(trl.SFTConfig, batch, accumulation, **more)
    return trl.SFTTrainer(model or tiny(), settings, **sets, peft_config=copy.deepcopy(adapter))


def dpo(batch, accumulation, adapter=None, **more):
    sets = {"train_dataset": pairs(), "eval_dataset": pairs(4), "processing_class": tokenizer()}
    settings, reference = arguments(trl.DPOConfig, batch, accumulation, **more), None if adapter else tiny(seed=1)
    return trl.DPOTrainer(tiny(), reference, settings, **sets, peft_config=copy.deepcopy(adapter))


def kto(batch, accumulation, **more):
    rows = [{"prompt": x["prompt"], "completion": x["chosen"], "label": i % 3 > 0} for i, x in enumerate(pairs())]
    sets = {"train_dataset": datasets.Dataset.from_list(rows), "processing_class": tokenizer()}
    return trl.KTOTrainer(tiny(), tiny(seed=1), arguments(trl.KTOConfig, batch, accumulation, **more), **sets)


def reward(batch, accumulation, **more):
    settings, model = arguments(trl.RewardConfig, batch, accumulation, **more), tiny(head=POOLED, num_labels=1)
    return trl.RewardTrainer(model, settings, train_dataset=pairs(), processing_class=tokenizer())


def _answering(trainer, form=lambda found: (found, None, None)):
    """Sampling would magnify rounding, so the completions are made up."""
    draw = random.Random(dist.get_rank())

    def generate(prompts, *_, **__):
        found = [[*text(draw.randint(3, 12), draw.getrandbits(30)), 1] for _ in prompts]
        if isinstance(prompts[0], str):  # as in TRL 0.24
            return trainer.processing_class(prompts)["input_ids"], found, None, {}
        return form(found)

    trainer._generate_single_turn = generate
    return trainer


def _prompts():
    return datasets.Dataset.from_list([{"prompt": words(50 + 7 * (i % 5), i)} for i in range(32)])


def grpo(batch, accumulation, kind="GRPO", adapter=None, **more):
    def score(completions, **_):
        return [float(sum(map(ord, each)) % 5) for each in completions]

    more = {"num_generations": 4, "max_completion_length": 16} | more
    settings = arguments(getattr(trl, f"{kind}Config"), batch, accumulation, **more)
    sets = {"train_dataset": _prompts(), "eval_dataset": _prompts().take(2), "processing_class": tokenizer()}
    trainer = getattr(trl, f"{kind}Trainer")(saved(tiny()), score, settings, **sets, peft_config=copy.deepcopy(adapter))
    return _answering(trainer) if kind == "GRPO" else _answering(trainer, list)


def distillation(batch, accumulation):
    settings, data = arguments(trl.DistillationConfig, batch, accumulation), pairs().select_columns("prompt")
    teacher = saved(tiny(seed=1), "teacher")
    return _answering(trl.DistillationTrainer(tiny(), teacher, settings, data, processing_class=tokenizer()), list)


class Run(NamedTuple):
    update: torch.Tensor
    logs: list[dict]  # of the steps, and then of an evaluation
    passes: list[int]  # the tokens that any rank has computed in each pass with gradients
    notices: str
    trainer: object

    def total(self, name):
        return sum(each.get(f"dcp/{name}", 0) for each in self.logs)


def weights(model):
    return torch.cat([each.detach().flatten().float() for each in model.parameters() if each.requires_grad])


def run(make, options=None, **training):
    """`options` are those of `parallelize`, or None for the stock trainer."""
    transformers.set_seed(0)
    trainer, passes, everyone = make(), [], [None] * dist.get_world_size()
    trainer.remove_callback(transformers.PrinterCallback)
    first = next(each for name, each in trainer.model.named_modules() if name.endswith("layers.0.input_layernorm"))
    first.register_forward_pre_hook(lambda _, x: passes.append(x[0].shape[:2].numel() * torch.is_grad_enabled()))
    before = weights(trainer.model)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (trainer if options is None else parallelize(trainer, **options)).train(**training)
        logs = trainer.state.log_history[:-1] + ([trainer.evaluate()] if trainer.eval_dataset else [])
    dist.all_gather_object(everyone, passes)
    notices = "\n".join(str(each.message) for each in caught if "DCP" in str(each.message))
    return Run(weights(trainer.model) - before, logs, [n for own in everyone for n in own if n], notices, trainer)


def assert_same(ours, stock, tolerance=2e-4):
    """Other figures in the logs are means over micro-batches, which may have other rows."""
    assert stock.update.abs().max() > 1e-4
    assert_close(ours.update, stock.update, tolerance, "in the update")
    for got, wanted in zip(ours.logs, stock.logs, strict=True):
        for name in wanted.keys() & {"loss", "grad_norm", "learning_rate", "epoch", "num_tokens", "eval_loss"}:
            assert abs(got[name] - wanted[name]) <= tolerance * max(abs(wanted[name]), 1), name


def compare(make, tolerance=2e-4, **options):
    stock, ours = run(make), run(make, options)
    assert_same(ours, stock, tolerance)
    assert max(ours.passes) <= options.get("max_tokens", max(stock.passes))
    assert dcp_attn.hf.stats(ours.trainer)["tokens_computed"] > 0
    return ours
