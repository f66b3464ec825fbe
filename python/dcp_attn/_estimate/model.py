"""A decoder's sizes, from a transformers config.json.

The file is read directly: importing transformers takes longer than the whole estimate, and it would fill in a missing
field with a default in silence.
"""

import difflib
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..masks.forest import CAUSAL, LayerMask

# The families whose parameters the tests compare with those of the model that transformers builds.
CHECKED_FAMILIES = frozenset({
    "apertus", "arcee", "cohere", "cohere2", "deepseek_v3", "ernie4_5", "ernie4_5_moe", "exaone4", "gemma", "gemma2",
    "gemma3_text", "glm4", "glm4_moe", "gpt2", "gpt_bigcode", "gpt_neox", "gpt_oss", "gptj", "granite", "granitemoe",
    "llama", "llama4_text", "ministral3", "mistral", "mixtral", "olmo", "olmo2", "olmo3", "olmoe", "opt", "phi", "phi3",
    "qwen2", "qwen2_moe", "qwen3", "qwen3_moe", "smollm3", "solar_open", "starcoder2",
})  # fmt: skip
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
    context: int | None  # the longest sequence that the config provides for
    warnings: tuple[str, ...]

    @property
    def layers(self) -> int:
        return sum(self.masks.values())


class _Config:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            fields = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path}: expected a transformers config in JSON: {error}") from None
        except FileNotFoundError:
            raise ValueError(
                f"{path}: there is no such file; --model takes a config.json or its folder. For a model on the Hub, "
                "first run 'hf download NAME config.json tokenizer.json --local-dir FOLDER'"
            ) from None
        if not isinstance(fields, dict):
            raise ValueError(f"{path}: expected a transformers config, which is a JSON object")
        text = fields.get("text_config")
        if not isinstance(text, dict | None):
            raise self.error("text_config", f"expected an object with the language model's fields, not {text!r:.40}")
        self.fields: dict[str, Any] = fields | (text or {})
        self.family = str(self.fields.get("model_type"))
        self._asked: set[str] = set()

    def get(self, name: str) -> Any:
        self._asked.add(name)
        return self.fields.get(name)

    def flag(self, name: str, default: bool = False) -> bool:
        value = self.get(name)
        if value not in (None, False, True):
            raise self.error(name, f"expected true or false, not {value!r:.40}")
        return default if value is None else bool(value)

    def misspelt(self) -> Iterator[str]:
        """Warnings of the fields that were not read, and whose names are nearly those of missing ones."""
        missing = sorted(name for name in self._asked if self.fields.get(name) is None)
        for name, value in self.fields.items():
            if value is not None and name not in self._asked:
                for near in difflib.get_close_matches(name, missing, n=1, cutoff=0.9):
                    yield f"{self.path}: field '{name}' is not read; did you mean '{near}'?"

    def number(self, *names: str, default: int | None = None, minimum: int = 1) -> int:
        """The first of these fields that is there."""
        self._asked.update(names)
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
    kinds = config.get("layer_types")
    if kinds is not None:
        if not isinstance(kinds, list) or len(kinds) != layers:
            raise config.error("layer_types", f"expected a list with an entry for each of the {layers} layers")
        return list(map(str, kinds))
    if config.get("attention_chunk_size"):
        pattern = config.number("no_rope_layer_interval", default=4)
        return ["chunked_attention" if (i + 1) % pattern else "full_attention" for i in range(layers)]
    if not config.get("sliding_window") or not config.flag("use_sliding_window", not config.family.startswith("qwen")):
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
    kv_heads = config.number("num_key_value_heads", default=1 if config.flag("multi_query") else heads)
    if heads % kv_heads:
        raise config.error("num_key_value_heads", f"expected a divisor of the {heads} heads, not {kv_heads}")
    head_dim = config.number("head_dim", default=max(hidden // heads, 1))
    return heads, kv_heads, head_dim, head_dim, 2 * hidden * (heads + kv_heads) * head_dim


def _feed_forward(config: _Config, hidden: int, layers: int) -> tuple[int, int]:
    """The widths of all layers' feed-forward blocks, summed: of all experts, and of those that one token uses."""
    default = 4 * hidden if config.family in _UNGATED else None
    experts = config.number(
        "num_local_experts", "num_experts", "n_routed_experts", "moe_num_experts", default=0, minimum=0
    )
    if not experts:
        width = config.number("intermediate_size", "ffn_dim", "n_inner", default=default)
        return layers * width, layers * width
    expert = config.number("moe_intermediate_size", "intermediate_size")
    chosen = config.number("num_experts_per_tok", "moe_k", "moe_topk")
    if chosen > experts:
        raise config.error("num_experts_per_tok", f"expected at most the {experts} experts, not {chosen}")
    names = "n_shared_experts", "num_shared_experts", "moe_num_shared_experts"
    shared = config.number(*names, default=int(config.family == "llama4_text"), minimum=0) * expert
    shared = config.number("shared_expert_intermediate_size", "shared_intermediate_size", default=shared, minimum=0)
    step = config.number("decoder_sparse_step", "interleave_moe_layer_step", default=1)
    first = config.number("first_k_dense_replace", "moe_layer_start_index", default=0, minimum=0)
    sparse = max(layers - first, 0) // step
    dense = config.number("intermediate_size_mlp", "intermediate_size", default=0 if sparse == layers else None)
    always = (layers - sparse) * dense + sparse * shared
    return always + sparse * experts * expert, always + sparse * chosen * expert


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
    embeddings = 1 if config.flag("tie_word_embeddings", config.family in _TIED) else 2
    kinds = Counter(_layer_kinds(config, layers))
    # The inputs and outputs of two norms; q, k, v and the output; and two values for each matrix that widens.
    activations = 4 * hidden + (heads + kv_heads) * (head_dim + value_dim) + 2 * (matrices - 1) * active_width // layers
    layer_masks = {_mask_of(config, kind): count for kind, count in kinds.items()}
    parameters = layers * projections + matrices * hidden * width + embeddings * vocabulary * hidden
    context = config.fields.get("max_position_embeddings")
    warnings = list(config.misspelt())
    if config.family not in CHECKED_FAMILIES:
        warnings.append(
            f"{config.path}: field 'model_type': {config.fields.get('model_type')!r} is not a family that the estimate "
            f"was checked on. It is read as a causal decoder with {parameters / 1e9:.3g} billion parameters; if your "
            "model differs, so will its speed and memory"
        )
    return Model(
        *(hidden, vocabulary, heads, kv_heads, head_dim, value_dim),
        masks=layer_masks,
        parameters=parameters,
        active_parameters=layers * projections + matrices * hidden * active_width,
        layer_activations=activations,
        context=context if isinstance(context, int) and context > 0 else None,
        warnings=tuple(warnings),
    )
