"""A decoder's sizes, from a transformers config.json.

The file is read directly: importing transformers takes longer than the whole estimate, and it would fill in a missing
field with a default in silence.
"""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._forest import CAUSAL, LayerMask

# Families whose feed-forward block has two matrices. The others are gated, and have three.
_UNGATED = {"gpt2", "gpt_bigcode", "gpt_neox", "gptj", "opt", "phi", "starcoder2", "nemotron", "arcee", "apertus"}
# Those whose output layer is the embedding unless the config says otherwise.
_TIED = {"gpt2", "gpt_bigcode", "opt", "starcoder2", "smollm3", "gemma", "gemma2", "gemma3_text", "cohere", "cohere2"}
# Without layer_types, every so many layers see the whole sequence, and the others a window.
_WINDOW_PATTERNS = {"gemma2": 2, "gpt_oss": 2, "gemma3_text": 6, "cohere2": 4}
_RECURRENT_FIELDS = ("mamba", "ssm_", "linear_conv", "conv_kernel", "conv_L_cache", "hybrid_override_pattern")


@dataclass(frozen=True)
class Model:
    hidden: int
    vocabulary: int
    heads: int
    kv_heads: int
    head_dim: int
    value_dim: int
    masks: dict[LayerMask, int]  # with their numbers of layers
    parameters: int  # in matrices; norms and biases are left out
    active_parameters: int  # of the layers, that one token is multiplied by
    layer_activations: int  # values that one layer keeps of each token for backward

    @property
    def layers(self) -> int:
        return sum(self.masks.values())


class _Config:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            fields = json.loads(path.read_bytes())
        except ValueError as error:
            raise ValueError(f"{path}: expected a transformers config in JSON: {error}") from None
        if not isinstance(fields, dict):
            raise ValueError(f"{path}: expected a transformers config, which is a JSON object")
        text = fields.get("text_config")
        self.fields: dict[str, Any] = {**fields, **text} if isinstance(text, dict) else fields
        self.family = str(self.fields.get("model_type"))

    def number(self, *names: str, default: int | None = None, minimum: int = 1) -> int:
        """The first of these fields that is there."""
        for name in names:
            value = self.fields.get(name)
            if value is None:
                continue
            if type(value) is not int or not minimum <= value < 2**31:
                raise self.error(name, f"expected a whole number from {minimum} to {2**31 - 1}, not {value!r}")
            return value
        if default is None:
            hint = "AutoConfig.from_pretrained(model).save_pretrained(folder) writes the fields that have defaults"
            raise self.error(names[0], f"expected a whole number, but the field is missing; {hint}")
        return default

    def error(self, field: str, problem: str) -> ValueError:
        return ValueError(f"{self.path}: field '{field}': {problem}")


def _layer_kinds(config: _Config, layers: int) -> list[str]:
    kinds = config.fields.get("layer_types")
    if kinds is not None:
        if not isinstance(kinds, list) or len(kinds) != layers:
            raise config.error("layer_types", f"expected a list with an entry for each of the {layers} layers")
        return list(map(str, kinds))
    if not config.fields.get("sliding_window") or config.fields.get("use_sliding_window") is False:
        return ["full_attention"] * layers
    pattern = config.number("sliding_window_pattern", default=_WINDOW_PATTERNS.get(config.family, layers + 1))
    first = config.number("max_window_layers", default=0, minimum=0)
    return ["sliding_attention" if i >= first and (i + 1) % pattern else "full_attention" for i in range(layers)]


def _mask_of(config: _Config, kind: str) -> LayerMask:
    if kind == "sliding_attention":
        return LayerMask(back=config.number("sliding_window") - 1)
    if kind == "chunked_attention":
        return LayerMask(chunk=config.number("attention_chunk_size"))
    if kind != "full_attention":
        raise config.error("layer_types", f"expected full, sliding or chunked attention; '{kind}' is not modelled")
    return CAUSAL


def _attention(config: _Config, hidden: int) -> tuple[int, int, int, int, int]:
    """Heads, KV heads, their two dimensions, and the parameters of one layer's projections."""
    heads = config.number("num_attention_heads", "n_head")
    if latent := config.number("kv_lora_rank", default=0):
        plain, rotary, value_dim = map(config.number, ("qk_nope_head_dim", "qk_rope_head_dim", "v_head_dim"))
        head_dim, rank = plain + rotary, config.number("q_lora_rank", default=0)
        queries = rank * (hidden + heads * head_dim) if rank else hidden * heads * head_dim
        keys = hidden * (latent + rotary) + latent * heads * (plain + value_dim)
        return heads, heads, head_dim, value_dim, queries + keys + heads * value_dim * hidden
    kv_heads = config.number("num_key_value_heads", default=1 if config.fields.get("multi_query") else heads)
    if heads % kv_heads:
        raise config.error("num_key_value_heads", f"expected a divisor of the {heads} heads, not {kv_heads}")
    head_dim = config.number("head_dim", default=max(hidden // heads, 1))
    return heads, kv_heads, head_dim, head_dim, 2 * hidden * (heads + kv_heads) * head_dim


def _feed_forward(config: _Config, hidden: int, layers: int) -> tuple[int, int]:
    """The widths of all layers' feed-forward blocks, summed: of all experts, and of those that one token uses."""
    default = 4 * hidden if config.family in _UNGATED else None
    experts = config.number("num_local_experts", "num_experts", "n_routed_experts", default=0, minimum=0)
    if not experts:
        width = config.number("intermediate_size", "ffn_dim", "n_inner", default=default)
        return layers * width, layers * width
    expert = config.number("moe_intermediate_size", "intermediate_size")
    shared = config.number("n_shared_experts", default=int(config.family == "llama4_text"), minimum=0) * expert
    shared = config.number("shared_expert_intermediate_size", "shared_intermediate_size", default=shared, minimum=0)
    step = config.number("decoder_sparse_step", "interleave_moe_layer_step", default=1)
    sparse = max(layers - config.number("first_k_dense_replace", default=0, minimum=0), 0) // step
    always = (layers - sparse) * config.number("intermediate_size_mlp", "intermediate_size") + sparse * shared
    return always + sparse * experts * expert, always + sparse * config.number("num_experts_per_tok") * expert


def read_model(path: Path) -> Model:
    """`path` is a config.json or its folder."""
    config = _Config(path / "config.json" if path.is_dir() else path)
    for field, value in config.fields.items():
        if value and (field == "is_encoder_decoder" or field.startswith(_RECURRENT_FIELDS)):
            raise config.error(field, "expected a decoder with attention in every layer; others are not modelled")
    hidden, layers = config.number("hidden_size", "n_embd"), config.number("num_hidden_layers", "n_layer")
    if layers > 10_000:
        raise config.error("num_hidden_layers", f"expected at most 10000, not {layers}")
    vocabulary = config.number("vocab_size")
    heads, kv_heads, head_dim, value_dim, projections = _attention(config, hidden)
    width, active_width = _feed_forward(config, hidden, layers)
    matrices = 2 if config.family in _UNGATED else 3
    embeddings = 1 if config.fields.get("tie_word_embeddings", config.family in _TIED) else 2
    kinds = Counter(_layer_kinds(config, layers))
    # The inputs and outputs of two norms; q, k, v and the output; and two values for each matrix that widens.
    activations = 4 * hidden + (heads + kv_heads) * (head_dim + value_dim) + 2 * (matrices - 1) * active_width // layers
    return Model(
        *(hidden, vocabulary, heads, kv_heads, head_dim, value_dim),
        masks={_mask_of(config, kind): count for kind, count in kinds.items()},
        parameters=layers * projections + matrices * hidden * width + embeddings * vocabulary * hidden,
        active_parameters=layers * projections + matrices * hidden * active_width,
        layer_activations=activations,
    )
