"""Megatron's GPT at TP 2 by PP 2 by DCP 2, on eight ranks, against the same model with Megatron's own attention.

The reference has the same weights and the same tensor and pipeline parallelism, and takes one sample at a time.
"""

import contextlib

import dcp_attn
import pytest
import torch
import torch.distributed as dist
from dcp_attn._comm.group import group_of
from plain import assert_close
from ranks import on_ranks
from torch.overrides import TorchFunctionMode

SLOW = {"forward_tflops": 1e-4, "backward_tflops": 1e-4}
SIZES = {"num_layers": 4, "hidden_size": 32, "num_attention_heads": 4, "num_query_groups": 2, "init_method_std": 0.2}
WINDOWS = {"window_size": (11, 0), "window_attn_skip_freq": 2, "softmax_type": "learnable"}
LATENT = {"multi_latent_attention": True, "num_query_groups": 4, "q_lora_rank": 12, "kv_lora_rank": 10}
LATENT |= {"qk_head_dim": 6, "qk_pos_emb_head_dim": 4, "v_head_dim": 8}
RECOMPUTED = {"recompute_granularity": "full", "recompute_method": "uniform", "recompute_num_layers": 1}
# The size of context parallelism, and the model's settings.
CASES = {
    "plain, over data parallelism": (1, {}),
    "windows, sinks and recomputation, over context parallelism": (2, WINDOWS | {"recompute_granularity": "selective"}),
    "sequence parallelism": (2, {"sequence_parallel": True}),
    "latent attention with YaRN": (2, LATENT | {"rope_type": "yarn", "original_max_position_embeddings": 16}),
    "multi-token prediction, recomputed": (2, RECOMPUTED | {"mtp_num_layers": 2}),
    "both, under sequence parallelism": (
        1,
        LATENT | {"rope_type": "rope", "mtp_num_layers": 1, "sequence_parallel": True},
    ),
}


class OnCpu(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.cuda:
            return args[0]
        kwargs = {name: value for name, value in (kwargs or {}).items() if name != "pin_memory"}
        return function(*args, **(kwargs | {"device": "cpu"} if kwargs.get("device") == "cuda" else kwargs))


def do_without_a_gpu():
    torch.cuda.current_device = lambda: "cpu"
    torch.cuda.synchronize = lambda *_: None
    # Its fused functions need not be compiled. It also names torch.jit.script, which PyTorch no longer has.
    torch.compile = torch.jit.script = lambda function=None, **_: function or torch.compile
    from megatron.core.tensor_parallel import random
    from megatron.core.transformer import multi_latent_attention, torch_norm
    from megatron.core.transformer.dot_product_attention import DotProductAttention

    random.CudaRNGStatesTracker.fork = lambda *_: contextlib.nullcontext()
    random._get_cuda_rng_state = lambda *_, **__: torch.get_rng_state()
    random._set_cuda_rng_state = lambda *_, **__: None

    def norm(cls, config, hidden_size, eps=1e-5, **_):
        """PyTorch's own, which Megatron offers only without sequence parallelism."""
        made = torch.nn.LayerNorm(hidden_size, eps)
        for parameter in made.parameters():
            parameter.sequence_parallel = config.sequence_parallel
        return made

    torch_norm.WrappedTorchNorm.__new__ = norm

    multi_latent_attention.HAVE_TE = False  # it takes Transformer Engine's missing classes for present
    # Latent attention names its sizes, which only Transformer Engine's attention takes. This one needs neither.
    stock = DotProductAttention.__init__
    DotProductAttention.__init__ = lambda *given, k_channels=0, v_channels=0, **more: stock(*given, **more)


def make(with_dcp, **settings):
    from megatron.core import parallel_state
    from megatron.core.distributed import DistributedDataParallel, DistributedDataParallelConfig, finalize_model_grads
    from megatron.core.models.gpt import GPTModel
    from megatron.core.models.gpt.gpt_layer_specs import get_gpt_layer_local_spec, get_gpt_mtp_block_spec
    from megatron.core.transformer import MLATransformerConfig, TransformerConfig

    is_latent = "multi_latent_attention" in settings
    config = (MLATransformerConfig if is_latent else TransformerConfig)(
        **SIZES | settings, tensor_model_parallel_size=2, pipeline_model_parallel_size=2, pipeline_dtype=torch.float32,
        use_cpu_initialization=True, attention_dropout=0.0, hidden_dropout=0.0, calculate_per_token_loss=True,
        variable_seq_lengths=True, moe_token_dispatcher_type="alltoall", finalize_model_grads_func=finalize_model_grads,
    )  # fmt: skip
    torch.manual_seed(parallel_state.get_pipeline_model_parallel_rank())
    spec = get_gpt_layer_local_spec(multi_latent_attention=is_latent)
    spec = dcp_attn.megatron.layer_spec(spec) if with_dcp else spec
    predictors = get_gpt_mtp_block_spec(config, spec, False) if config.mtp_num_layers else None
    stage = {
        "pre_process": parallel_state.is_pipeline_first_stage(),
        "post_process": parallel_state.is_pipeline_last_stage(),
    }
    model = GPTModel(config, spec, 64, 128, position_embedding_type="rope", mtp_block_spec=predictors, **stage)
    return DistributedDataParallel(config, DistributedDataParallelConfig(), model)


def train(model, forward_step, batches, count):
    """The step's loss, on the last stage, and its gradients."""
    from megatron.core import parallel_state
    from megatron.core.pipeline_parallel import get_forward_backward_func

    model.zero_grad_buffer()
    reports = get_forward_backward_func()(
        forward_step_func=forward_step,
        data_iterator=batches,
        model=model,
        num_microbatches=count,
        seq_length=1,
        micro_batch_size=1,
    )
    total = sum((report["lm loss"] for report in reports), torch.zeros(2))
    dist.all_reduce(total, group=parallel_state.get_data_parallel_group(with_context_parallel=True))
    return total[0] / total[1].clamp(min=1), {name: p.main_grad for name, p in model.named_parameters()}


def one_sample_step(samples, model):
    sample = next(samples)
    tokens, labels = sample["input_ids"][None, :-1], sample["labels"][None, 1:]
    hidden = torch.ones(1, 1, tokens.shape[1], tokens.shape[1], dtype=torch.bool).triu(1)

    def loss(losses):
        total, count = losses[labels >= 0].sum(), (labels >= 0).sum().int()
        return total, count, {"lm loss": torch.stack([total.detach(), count.float()])}

    return model(
        tokens,
        torch.arange(tokens.shape[1])[None],
        None if model.config.window_size else hidden,
        labels=labels.clamp(min=0),
        loss_mask=(labels >= 0).float(),
    ), loss


def compare(context_ranks, settings):
    from megatron.core import parallel_state

    parallel_state.initialize_model_parallel(2, 2, context_parallel_size=context_ranks)
    torch.manual_seed(0)
    tokens = [torch.randint(64, (n,)) for n in (70, 9, 41, 30, 77, 2)]  # five batches, and an empty one
    samples = [{"input_ids": x, "labels": x.masked_fill(torch.arange(len(x)) < len(x) // 3, -100)} for x in tokens]
    model = make(True, context_parallel_size=context_ranks, **settings)
    reference = make(False, **settings | {"sequence_parallel": False} | dict.fromkeys(RECOMPUTED))
    for module in reference.modules():
        if hasattr(module, "cp_group"):
            module.cp_group = None  # each rank has whole samples
    reference.module.load_state_dict(model.module.state_dict())
    dcp_attn.megatron.enable(model)
    options = dcp_attn.megatron.loader_options(model.config)
    packing = "best_fit" if context_ranks == 1 else "in_order"
    loader = dcp_attn.DCPDataloader(
        samples, batch_tokens=78, accumulation_steps=6, packing=packing, profile=SLOW, **options
    )
    batches, group = list(loader), group_of(options["group"])
    rounds = group.rounds
    loss, gradients = train(model, dcp_attn.megatron.forward_step, iter(batches), 6)
    assert group.rounds - rounds == 2 * len(batches)
    expected_loss, expected = train(reference, one_sample_step, iter(samples), len(samples))
    assert_close(loss, expected_loss, 1e-4)
    assert (float(loss) > 1) == parallel_state.is_pipeline_last_stage()
    assert gradients.keys() == expected.keys()
    for name, gradient in gradients.items():
        assert_close(gradient, expected[name], 1e-4)
    if model.config.mtp_num_layers:
        shared = dcp_attn.shard_batch([{"prompt_ids": [1, 2], "completions": [[3], [4]]}], **options)
        with pytest.raises(ValueError, match="no shared prompts"):
            model(**dcp_attn.megatron.model_inputs(*shared))
    if not settings and parallel_state.is_pipeline_first_stage():
        outputs = [model(**dcp_attn.megatron.model_inputs(*batch)) for batch in batches[:2]]
        with pytest.raises(dcp_attn.DCPError, match="in the backward of different calls"):
            outputs[group.rank].sum().backward()
        with pytest.raises(dcp_attn.DCPError, match="different samples or plans"):
            model(**dcp_attn.megatron.model_inputs(*batches[group.rank]))
    shards = model.module.sharded_state_dict(metadata={"dp_cp_group": options["group"]})
    assert any("softmax_offset" in name for name in shards) == ("softmax_type" in settings)
    parallel_state.destroy_model_parallel()


@on_ranks(8, prepare=do_without_a_gpu)
@pytest.mark.parametrize("name", CASES)
def test_as_with_megatrons_attention(name):
    with OnCpu():
        compare(*CASES[name])
