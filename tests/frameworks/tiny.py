"""A tiny Qwen3 with a tokenizer, and conversations that begin alike."""

import json
import random

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

SPECIAL = ["<|endoftext|>", "<|im_start|>", "<|im_end|>"]
CHAT_TEMPLATE = (
    "{% for m in messages %}{{ '<|im_start|>' + m['role'] + '\n' + m['content'] + '<|im_end|>\n' }}{% endfor %}"
    "{% if add_generation_prompt %}{{ '<|im_start|>assistant\n' }}{% endif %}"
)


def save_model(folder):
    """Each byte is a token."""
    words = [*sorted(pre_tokenizers.ByteLevel.alphabet()), *SPECIAL]
    tokenizer = Tokenizer(models.BPE({word: index for index, word in enumerate(words)}, []))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    tokenizer.add_special_tokens(SPECIAL)
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizer, pad_token=SPECIAL[0], eos_token=SPECIAL[2], chat_template=CHAT_TEMPLATE
    ).save_pretrained(folder)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2, "vocab_size": 272, "head_dim": 16}
    config = transformers.Qwen3Config(
        **sizes, num_attention_heads=4, num_key_value_heads=2, initializer_range=0.1, pad_token_id=256, eos_token_id=258
    )
    config.tie_word_embeddings = True
    torch.manual_seed(0)
    transformers.Qwen3ForCausalLM(config).save_pretrained(folder)
    return folder


def save_data(folder):
    """Sixteen answers, and as many pairs of answers, to two long questions. Each framework has its own form."""
    draw = random.Random(0)

    def text(low, high):
        return "".join(draw.choices("abcdefgh", k=draw.randint(low, high)))

    rows = [(question, text(4, 30), text(4, 30)) for question in (text(250, 280), text(250, 280)) * 8]
    chats = [[{"role": "user", "content": q}, {"role": "assistant", "content": a}] for q, a, _ in rows]
    forms = {
        "chats": [{"messages": chat} for chat in chats],
        "rejections": [{"messages": chat, "rejected_response": row[2]} for chat, row in zip(chats, rows, strict=True)],
        "pairs": [{"instruction": q, "input": "", "output": a, "chosen": a, "rejected": b} for q, a, b in rows],
    }
    for name, records in forms.items():
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    return folder
