"""Trains through Trainer.train() under FSDP or ZeRO, with evaluation and saving.

Usage: sharding_job.py MODEL DATA WRAPPER [WORD ...]. The words are lora, bf16, offload, liger, dpo, dcp, turns, resume.
"""

import contextlib
import json
import os
import sys
from pathlib import Path
from unittest import mock

import datasets
import dcp_attn.hf
import deepspeed
import fsdp_on_cpus  # noqa: F401
import peft
import torch
import transformers
from accelerate import DistributedType
from accelerate.state import AcceleratorState, PartialState
from dcp_attn.hf._loss import cross_entropy
from transformers import Qwen3ForCausalLM
from trl import DPOConfig, DPOTrainer

WRAPPERS = {"fsdp1": "FullyShardedDataParallel", "fsdp2": "FSDPQwen3DecoderLayer"}
WRAPPERS |= dict.fromkeys(("zero1", "zero2", "zero3"), "DeepSpeedEngine")


def fsdp_arguments(wrapper, offloads):
    """Accelerate shards only on GPUs. Told that the ranks use FSDP, it wraps as usual."""
    stock = AcceleratorState.__init__

    def init(state, *args, fsdp_plugin=None, **kwargs):
        stock(state, *args, fsdp_plugin=fsdp_plugin, **kwargs)
        if fsdp_plugin is not None:
            state.fsdp_plugin = fsdp_plugin
            state.distributed_type = PartialState._shared_state["distributed_type"] = DistributedType.FSDP
            if state.mixed_precision != "no":
                fsdp_plugin.set_mixed_precision(state.mixed_precision)

    AcceleratorState.__init__ = init
    config = {"version": int(wrapper[4]), "cpu_offload": offloads, "sync_module_states": False}
    return {"use_cpu": True, "fsdp": True, "fsdp_config": config | {"use_orig_params": not wrapper.endswith("flat")}}


def zero_arguments(wrapper, offloads):
    sys.modules[f"{deepspeed.__name__}.comm.torch"].build_shm_op = lambda: None  # it would be compiled first
    transformers.training_args.is_torch_bf16_gpu_available = lambda: True
    PartialState._prepare_backend = lambda *_: ("gloo", DistributedType.MULTI_CPU)
    zero = {"stage": int(wrapper[4]), "reduce_bucket_size": 10**5, "allgather_bucket_size": 10**5}
    if wrapper == "zero3":
        zero |= {"stage3_gather_16bit_weights_on_model_save": True, "stage3_param_persistence_threshold": 0}
    if offloads:
        zero |= {name: {"device": "cpu"} for name in ("offload_optimizer", "offload_param")[: 1 + (wrapper == "zero3")]}
    automatic = dict.fromkeys(("train_micro_batch_size_per_gpu", "gradient_accumulation_steps"), "auto")
    config = {"zero_optimization": zero, "bf16": {"enabled": "auto"}, "gradient_clipping": "auto"} | automatic
    return {"deepspeed": config | {"zero_allow_untested_optimizer": True, "zero_force_ds_cpu_optimizer": False}}


@contextlib.contextmanager
def without_full_logits(is_watched):
    """DCP's loss runs in chunks also for this small vocabulary, and no wrapper makes it compute the logits."""
    never = mock.patch("dcp_attn.hf._loss.projection._logits", side_effect=AssertionError("the logits were made"))
    summed = mock.patch.object(cross_entropy, "summed", wraps=cross_entropy.summed)
    with mock.patch("dcp_attn.hf._pool.results.FEW_LOGITS", 0), never, summed as chunks:
        yield
    assert chunks.called or not is_watched


def main(folder, data, wrapper, *words):
    os.environ["ACCELERATE_TORCH_DEVICE"] = "cpu"
    arguments = (fsdp_arguments if wrapper.startswith("fsdp") else zero_arguments)(wrapper, "offload" in words)
    arguments |= {"max_steps": 3, "logging_steps": 1, "save_steps": 2, "eval_strategy": "steps", "eval_steps": 2}
    arguments |= {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 2, "per_device_eval_batch_size": 1}
    arguments |= {"optim": "sgd", "optim_args": "momentum=0.5", "learning_rate": 0.3, "bf16": "bf16" in words}
    arguments |= {"output_dir": "out", "dataloader_pin_memory": False, "disable_tqdm": True}
    if "liger" in words:  # Triton's interpreter is slow, so only the loss is Liger's
        kernels = dict.fromkeys(("rope", "rms_norm", "swiglu"), False)
        arguments |= {"use_liger_kernel": True, "liger_kernel_config": kernels}
    args = (DPOConfig if "dpo" in words else transformers.TrainingArguments)(**arguments)
    tokenizer, model = transformers.AutoTokenizer.from_pretrained(folder), Qwen3ForCausalLM.from_pretrained(folder)
    if "lora" in words:
        torch.manual_seed(0)
        model = peft.get_peft_model(model, peft.LoraConfig(r=4, target_modules="all-linear", task_type="CAUSAL_LM"))
    pairs = list(map(json.loads, Path(data, "pairs.jsonl").read_text().splitlines()))
    if "dpo" in words:
        rows = datasets.Dataset.from_list(pairs).rename_column("instruction", "prompt")
        trainer = DPOTrainer(
            model, args=args, train_dataset=rows, eval_dataset=rows.take(4), processing_class=tokenizer
        )
    else:
        rows = [tokenizer(pair["instruction"] + pair["chosen"]) for pair in pairs]
        collator = transformers.DataCollatorForLanguageModeling(tokenizer, mlm=False)
        trainer = transformers.Trainer(model, args, collator, rows, rows[:4])
    if "dcp" in words:
        dcp_attn.hf.parallelize(trainer, max_tokens=200 if "turns" in words else None)
    with without_full_logits("dcp" in words and not {"dpo", "liger"} & set(words)):
        trainer.train(resume_from_checkpoint="out/checkpoint-2" if "resume" in words else None)
    kinds = {type(each).__name__ for each in trainer.model_wrapped.modules()}
    assert kinds & {WRAPPERS[wrapper[:5]]}, kinds
    trainer.save_model("resumed" if "resume" in words else "out")


if __name__ == "__main__":
    main(*sys.argv[1:])
