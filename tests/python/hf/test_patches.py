"""The internals of other libraries that `hf/_patches` relies on. A failure here means that one of them has moved."""

import inspect

import accelerate
import peft
import pytest
import torch
import transformers
import trl
from dcp_attn.hf._patches import fsdp, methods
from dcp_attn.hf._patches import peft as of_peft
from dcp_attn.hf._patches import transformers as of_transformers
from dcp_attn.hf._patches import trl as of_trl
from dcp_attn.masks.forest import LayerMask
from packaging.version import Version
from ranks import on_ranks
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from transformers import masking_utils

from hf import trainers
from hf.support import padded, parallelize, text, with_lora
from hf.trainers import tiny

pytestmark = [on_ranks(1), pytest.mark.oldest]


@pytest.fixture(autouse=True)
def _on_the_cpu(monkeypatch):
    monkeypatch.setenv("ACCELERATE_USE_CPU", "true")


def test_masks_are_closures_that_can_be_read():
    window = masking_utils.sliding_window_causal_mask_function(4096)
    chunks = masking_utils.chunked_causal_mask_function(8, torch.zeros(1))
    assert [of_transformers.read_mask(each, print) for each in (window, chunks)] == [
        LayerMask(back=4095),
        LayerMask(chunk=8),
    ]


def test_a_config_names_its_attention_in_one_attribute():
    model = tiny()
    with of_transformers.implementation([model.config], "eager"):
        assert model.config._attn_implementation == "eager"
    assert model.config._attn_implementation == "sdpa"


def test_the_search_for_documents_can_be_skipped():
    with of_transformers.without_search_for_documents() as searches:
        tiny()(torch.tensor([text(5, 0)]), use_cache=False)
    assert searches


def test_a_models_loss_function_can_be_replaced():
    model = tiny()
    assert of_transformers.has_causal_loss(model)
    assert of_transformers.has_own_head(model, model.forward)
    with of_transformers.loss_replaced(model, lambda **_: torch.tensor(7.0)):
        assert model(**padded([text(5, 0)])).loss == 7


def test_a_trainer_passes_a_steps_micro_batches_on_one_by_one():
    trainer, fetched, passed = trainers.plain(1, 3), [], []

    def fetch(stock, *args):
        fetched.extend((found := stock(*args))[0])
        return found

    def step(stock, model, inputs, count):
        passed.append(inputs)
        return stock(model, inputs, count)

    methods.wrap(trainer, "get_batch_samples", fetch)
    methods.wrap(trainer, "training_step", step)
    trainer.train()
    assert list(map(id, passed)) == list(map(id, fetched))
    assert len(passed) == 6


def test_accelerate_divides_in_backward_and_has_a_flag_for_the_last_micro_batch():
    accelerator, x = accelerate.Accelerator(gradient_accumulation_steps=4), torch.ones((), requires_grad=True)
    accelerator.backward(x * 1)
    assert x.grad == 1 / 4
    assert inspect.getattr_static(type(accelerator), "sync_gradients").fset


def test_trl_buffers_what_it_generates():
    trainer = trainers.grpo(2, 4)
    trainer.model.train()
    prompts = next(iter(trainer.get_train_dataloader()))
    assert of_trl.generates(trainer)
    first, *later = of_trl.buffered(trainer, prompts)
    assert len(later) == 3
    assert trainer._step == 0
    assert {name for name, x in first.items() if x.dim()} <= set(of_trl.FIELDS)
    assert of_trl.loss_of(trainer)["regroup"] == "rows"
    names = list(inspect.signature(getattr(trainer, of_trl.LOG_PROBS)).parameters)
    assert names[:5] == ["model", "input_ids", "attention_mask", "logits_to_keep", "batch_size"]


def test_trl_wraps_the_forward_in_a_head_that_dcp_knows():
    has_head = Version(trl.__version__) >= Version("1.20")
    assert of_trl.head_in(trainers.sft(1, 1).model.forward) == ("fused" if has_head else None)


def test_peft_says_which_adapters_act():
    model = with_lora(parallelize(tiny()))
    layers = of_peft.layers_among(model.modules())
    assert of_peft.active(layers) == ["default x 4.0"]
    with model.disable_adapter():
        assert of_peft.active(layers) == []
    assert type(layers[0]).__module__.startswith(f"{peft.__name__}.tuners.lora.")


def test_fsdp_leaves_its_marks():
    first, second = FullyShardedDataParallel(tiny(), device_id=torch.device("cpu")), fully_shard(tiny())
    assert [fsdp.is_sharded(each.modules()) for each in (tiny(), first, second)] == [False, True, True]
    assert "FSDP1" in fsdp.why_not_ahead(first, first.module.model)
    assert fsdp.why_not_ahead(second, second.model) is None
    assert isinstance(second, transformers.PreTrainedModel)
