"""Small models with layers other than DCP's attention."""

import copy

from models import GQA, SMALL

from hf.support import MASKED, build

DELTA = {"linear_num_key_heads": 2, "linear_num_value_heads": 4, "linear_key_head_dim": 8, "linear_value_head_dim": 6}
DELTA |= GQA | {"layer_types": ["linear_attention", "full_attention"]}
MAMBA = GQA | {"mamba_n_heads": 8, "mamba_d_head": 8, "mamba_d_state": 6, "mamba_n_groups": 2, "mamba_chunk_size": 16}
NEMOTRON = {"mamba_num_heads": 6, "mamba_head_dim": 8, "ssm_state_size": 6, "n_groups": 2, "chunk_size": 16}
KIMI = {"linear_num_heads": 3, "linear_head_dim": 8, "mlp_layer_types": ["dense"] * 2, "num_key_value_heads": 4}
LATENT = {"kv_lora_rank": 8, "qk_rope_head_dim": 4, "qk_nope_head_dim": 8, "v_head_dim": 6, "intermediate_size": 48}
SPARSE = {"q_lora_rank": 8, "index_topk": 8, "index_head_dim": 8, "index_n_heads": 2, "num_key_value_heads": 4}
EXPERTS = {"num_experts": 2, "num_experts_per_tok": 2, "moe_intermediate_size": 8, "shared_expert_intermediate_size": 8}
HYBRID = {"layer_types": DELTA["layer_types"]}
SPLIT = {
    "Qwen3-Next": ("qwen3_next", DELTA | EXPERTS),
    "Qwen3.5": ("qwen3_5_text", DELTA),
    "Kimi Linear": ("kimi_linear", SMALL | LATENT | KIMI | HYBRID | {"pad_token_id": None}),
    "Granite 4": ("granitemoehybrid", MAMBA | HYBRID | {"num_local_experts": 2, "shared_intermediate_size": 8}),
    "Bamba": ("bamba", MAMBA | {"attn_layer_indices": [1]}),
    "Nemotron-H": ("nemotron_h", GQA | NEMOTRON | {"layers_block_type": ["mamba", "attention"]}),
    "Falcon-H1": ("falcon_h1", MAMBA | {"mamba_d_ssm": 64}),
    "Mamba-2": ("mamba2", SMALL | {"num_heads": 8, "head_dim": 8, "state_size": 6, "n_groups": 1, "chunk_size": 16}),
    "LFM2": ("lfm2", GQA | {"layer_types": ["conv", "full_attention"], "block_auto_adjust_ff_dim": False}),
}
WHOLE_IN_MIXERS = {
    "Jamba": ("jamba", GQA | {"attn_layer_period": 2, "attn_layer_offset": 1, "num_experts": 1, "mamba_d_state": 4}),
    "MiniMax": ("minimax", GQA | HYBRID | {"num_local_experts": 2, "block_size": 16}),
}
UNSPLIT = {
    "BLOOM": ("bloom", SMALL),
    "DeepSeek-V3.2": ("deepseek_v32", SMALL | LATENT | SPARSE),
    "DeBERTa-v2, masked": ("deberta-v2", SMALL | {"intermediate_size": 48, "relative_attention": True}, MASKED),
}
FAMILIES = SPLIT | WHOLE_IN_MIXERS | UNSPLIT


def make(name, **changes):
    """Two equal models whose states decay slowly, so that one lost between ranks would show."""
    kind, settings, *head = FAMILIES[name]
    model = build(kind, settings | changes, *head)[0]
    for parameter_name, parameter in model.named_parameters():
        if parameter_name.endswith("A_log"):
            parameter.data.uniform_(-5, -2)
        if "conv" in parameter_name:
            parameter.data.normal_(0, 0.5)
    return model, copy.deepcopy(model)
