"""A published model, whose weights and vocabulary hide nothing."""

import transformers
from ranks import on_ranks

from hf.trainers import arguments, compare

NAME = "HuggingFaceTB/SmolLM2-135M-Instruct"
STORY = "The lighthouse keeper climbed the stairs at dusk, lit the lamp, looked out to sea, and saw"
ENDINGS = [" a ship.", " nothing at all but grey waves under a low sky.", " a storm coming in.", " gulls."]


@on_ranks(2)
def test_label_smoothing_with_padding_on_the_left(monkeypatch):
    monkeypatch.setenv("ACCELERATE_USE_CPU", "true")
    tokenizer = transformers.AutoTokenizer.from_pretrained(NAME, padding_side="left")
    rows = [tokenizer(STORY * (1 + n % 3) + ENDINGS[n % 4]) for n in range(8)]

    def make():
        model = transformers.AutoModelForCausalLM.from_pretrained(NAME, dtype="float32")
        more = {"label_smoothing_factor": 0.1, "max_steps": 1, "learning_rate": 0.1}
        collator = transformers.DataCollatorForLanguageModeling(tokenizer, mlm=False)
        return transformers.Trainer(model, arguments(transformers.TrainingArguments, 2, 2, **more), collator, rows)

    ours = compare(make, tolerance=1e-4)
    assert ours.total("tokens_computed") < 0.6 * ours.total("tokens_given")
