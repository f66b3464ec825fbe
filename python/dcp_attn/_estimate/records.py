"""From a record to the rows that a trainer would compute. Text is rendered and tokenized as TRL does it."""

import difflib
import functools
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import transformers
from numpy.typing import NDArray

from .._batch.documents import FIELDS, LISTS, document_starts
from .files import MAX_LINE_BYTES, MEDIA

Record = dict[str, Any]
Messages = list[dict[str, Any]]
#: What a trainer's batch size counts: each row, the packed row that they make up, or each pair or completion.
Kind = Literal["rows", "packed rows", "pairs", "completions"]

_PAIRS = ("chosen", "rejected"), ("preferred_output", "non_preferred_output"), ("response", "rejected_response")
_ANSWERS = ("completions",), ("completion",), ("output",), ("response",)
_CONVERSATIONS = "messages", "conversations", "conversation"
_UNSCORED = {"labels": -100, "completion_mask": 0, "assistant_masks": 0}
_LENGTH = None, ("length",)
# A record's prompt and answers, in order of preference. Each answer makes a row.
_FORMS: list[tuple[str | None, tuple[str, ...]]] = [
    (None, ("input_ids",)),
    *(("prompt_ids", each) for each in (("completions",), ("completion_ids",), ("chosen_ids", "rejected_ids"))),
    *((prompt, ("chosen_input_ids", "rejected_input_ids")) for prompt in ("prompt_input_ids", None)),
    (None, ("chosen_ids", "rejected_ids")),
    ("prompt_ids", ()),
    _LENGTH,
    *((prompt, pair) for prompt in ("prompt", "instruction", "question", *_CONVERSATIONS, None) for pair in _PAIRS),
    (None, ("text",)),
    *((prompt, answers) for prompt in ("prompt", "instruction") for answers in _ANSWERS),
    *(("messages", answers) for answers in _ANSWERS[:2]),
    *((None, (name,)) for name in (*_CONVERSATIONS, "content")),
    ("prompt", ()),
]
_TEXT_NAMES = {name for prompt, answers in _FORMS for name in (prompt, *answers)} - {"length"}
_LENGTH_NAME = re.compile(r"(seq|sequence|token|input|doc)?(len|length)s?|(num|n|total)?tokens|tokencount", re.I)
_ROLES = {"human": "user", "gpt": "assistant", "function_call": "assistant", "observation": "tool", "function": "tool"}
_LABELS = {"role", "from", "type", "id", "tool_call_id"}  # of messages; a template need not spell them out
_PIECE = 1 << 20  # characters that are tokenized at a time, since a tokenizer needs a hundred times their size
_NO_TEMPLATE = (
    "{% if tools %}{{ tools | tojson }}\n{% endif %}{% for each in messages %}{{ each.role }}\n{{ each.content }}\n"
    "{% if each.tool_calls %}{{ each.tool_calls | tojson }}\n{% endif %}{% endfor %}"
    "{% if add_generation_prompt %}assistant\n{% endif %}"
)


class Row(NamedTuple):
    length: int
    unscored: int = 0  # tokens that the loss leaves out, such as a prompt's
    tokens: NDArray[Any] | None = None


def is_length_name(name: str) -> bool:
    return _LENGTH_NAME.fullmatch(re.sub(r"[ _-]|\(.*", "", name)) is not None


@functools.lru_cache(1024)
def form_of(names: tuple[str, ...], column: str | None) -> tuple[str | None, tuple[str, ...]]:
    """The fields of the prompt and of the answers. Those that `column` names are parts of one row."""
    listed = ", ".join(f"'{name}'" for name in names[:40]) or "none"
    if column is not None:
        parts = (column,) if column in names else tuple(column.split(","))
        for part in set(parts) - set(names):
            near = "".join(f"; did you mean '{each}'?" for each in difflib.get_close_matches(part, names, n=1))
            raise ValueError(f"there is no column '{part}'; the columns are {listed}{near}")
        return None, parts
    for prompt, answers in _FORMS:
        if (prompt, answers) == _LENGTH and (lengths := tuple(filter(is_length_name, names))):
            if len(lengths) > 1:
                raise ValueError(f"both '{lengths[0]}' and '{lengths[1]}' could be the length; choose with --column")
            return None, lengths
        if {prompt, *answers} <= {None, *names}:
            return prompt, answers
    raise ValueError(
        "expected a column 'input_ids', 'length', 'text' or 'messages', or a prompt with its answers; "
        f"name the columns to count, in order, as --column A,B from {listed}"
    )


def _numbers(value: Any, name: str) -> NDArray[Any]:
    is_flat = isinstance(value, np.ndarray) or (isinstance(value, list) and {*map(type, value)} <= {int, float, bool})
    array = np.asarray(value if is_flat else None)
    is_whole = array.dtype.kind in "biu" or (array.dtype.kind == "f" and (array.clip(-1e15, 1e15) // 1 == array).all())
    if not is_whole:
        raise ValueError(f"field '{name}': expected a list of whole numbers, not {value!r:.40}")
    return array


def _is_tokens(value: Any) -> bool:
    return isinstance(value, np.ndarray) or (isinstance(value, list) and value[:1] != [] and isinstance(value[0], int))


def _documents(record: Record, name: str) -> list[Row]:
    """A row without its padding, and cut into its documents if it is packed."""
    ids, prefix = _numbers(record[name], name), name.removesuffix("input_ids") if name.endswith("input_ids") else ""
    beside = {
        key: _numbers(record[prefix + key], prefix + key) for key in (*FIELDS, *_UNSCORED) if prefix + key in record
    }
    unscored = np.zeros(len(ids), np.bool_)
    for key in beside.keys() - LISTS:
        if len(values := beside.pop(key)) != len(ids):
            raise ValueError(f"field '{prefix}{key}': expected {len(ids)} values, not {len(values)}")
        if key in _UNSCORED:
            unscored |= values == _UNSCORED[key]
        elif key != "attention_mask" or np.count_nonzero(values != 1):
            beside[key] = values[None]
    if not beside:
        return [Row(len(ids), int(np.count_nonzero(unscored)), ids)]
    real = beside.get("attention_mask", np.ones((1, len(ids)))) != 0
    ids, unscored = ids[real[0]], unscored[real[0]]
    starts = np.flatnonzero(document_starts(real, beside, "keep")[real]).tolist()
    return [Row(b - a, int(unscored[a:b].sum()), ids[a:b]) for a, b in itertools.pairwise([*starts, len(ids)])]


def _parsed(value: Any) -> Any:
    """Tools and their arguments are often stored as JSON in a string."""
    try:
        return json.loads(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _without_nulls(value: Any) -> Any:
    """Arrow gives each dictionary the keys of all the others."""
    if isinstance(value, dict):
        return {k: _without_nulls(_parsed(x) if k == "arguments" else x) for k, x in value.items() if x is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _messages(value: Any, role: str) -> Messages:
    """As OpenAI writes them. `role` is that of plain text."""
    found = []
    for each in value if isinstance(value, list) else [value]:
        given = {"role": role, "content": each} if isinstance(each, str) else each
        if isinstance(given, dict) and "function_call" in given:  # as OpenAI wrote it at first
            given = given | {"tool_calls": [{"type": "function", "function": given["function_call"]}]}
        if not isinstance(given, dict) or not {"content", "value", "tool_calls"} & given.keys():
            raise ValueError(f"expected messages with text, not {each!r:.60}")
        who, content = str(given.get("role", given.get("from", role))), given.get("content", given.get("value", ""))
        if isinstance(content, list):  # parts, which may be images
            content = "".join(part.get("text", "") if isinstance(part, dict) else str(part) for part in content)
        found.append(given | {"role": _ROLES.get(who, who), "content": content})
    return found


def _texts(value: Any, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield path, value.strip()
    elif isinstance(value, list) and value and isinstance(value[0], str | dict | list):
        for each in value:
            yield from _texts(each, path)
    elif isinstance(value, dict):
        for key in value.keys() - _LABELS:
            yield from _texts(value[key], path if path.count(".") > 0 or path == "tools" else f"{path}.{key}")


class Renderer:
    def __init__(self, tokenizer: str, column: str | None, row_per_turn: bool) -> None:
        """`tokenizer` is a tokenizer.json, its folder or a name on the Hugging Face Hub. Only text needs it."""
        self._tokenizer_name, self._column, self._row_per_turn = tokenizer, column, row_per_turn
        #: Of the records so far: the fields that were read, and those with text that is in no row.
        self.read: dict[str, None] = {}
        self.left_out: dict[str, None] = {}
        self.has_text = self.has_turns = self.lacks_template = False

    @functools.cached_property
    def _tokenizer(self) -> Any:
        path = Path(self._tokenizer_name)
        file = path / "tokenizer.json" if path.is_dir() else path
        try:
            if not path.exists() and path.suffix != ".json":
                return transformers.AutoTokenizer.from_pretrained(self._tokenizer_name, trust_remote_code=False)
            if file.name == "tokenizer.json" and file.with_name("tokenizer_config.json").exists():
                return transformers.AutoTokenizer.from_pretrained(file.parent, trust_remote_code=False)
            return transformers.PreTrainedTokenizerFast(tokenizer_file=str(file))
        except Exception as error:  # the libraries raise no narrower type
            raise ValueError(
                f"it has text, and the tokenizer {file} cannot be loaded ({error!s:.200}); "
                "give --tokenizer a tokenizer.json, its folder, or a model's name"
            ) from None

    def _chat(self, messages: Messages, record: Record, is_prompt: bool = False) -> str:
        tokenizer, options = self._tokenizer, record.get("chat_template_kwargs", {})
        self.lacks_template = not tokenizer.chat_template
        try:
            text: str = tokenizer.apply_chat_template(
                messages,
                tools=record.get("tools") or record.get("functions") or None,
                chat_template=_NO_TEMPLATE if self.lacks_template else None,
                add_generation_prompt=is_prompt,
                tokenize=False,
                **options,
            )
        except Exception as error:  # a template is a program
            raise ValueError(f"the tokenizer's chat template fails on it: {error}") from None
        return text

    def _encode(self, text: str, is_chat: bool) -> NDArray[Any]:
        if len(text) > MAX_LINE_BYTES:
            raise ValueError(f"its text is past the limit of {MAX_LINE_BYTES >> 20} MiB")
        pieces = [
            self._tokenizer.encode(text[at : at + _PIECE], add_special_tokens=not (is_chat or at), verbose=False)
            for at in range(0, len(text) or 1, _PIECE)
        ]
        return np.concatenate(pieces, dtype=np.int64, casting="unsafe")

    def _of_conversation(self, record: Record, prompt: Messages, answer: Messages) -> Iterator[tuple[str, str]]:
        """For each row, the text of its prompt and its whole text."""
        if any(each["content"] == prompt[-1]["content"] for each in answer[:-1] if prompt):
            prompt = []  # the answer is the whole conversation, as in UltraFeedback
        whole = prompt + answer
        has_system = "system" in record and record["system"] and whole and whole[0]["role"] != "system"
        whole = (_messages(record["system"], "system") if has_system else []) + whole
        parts = [(len(whole) - len(answer) if prompt else 0, len(whole))]
        if self._row_per_turn:
            self.has_turns = True
            parts = [(at, at + 1) for at, each in enumerate(whole) if each["role"] == "assistant"]
        for start, end in parts:
            before = self._chat(whole[:start], record, is_prompt=True) if start else ""
            yield before, self._chat(whole[:end], record) if start < end else before

    def _of_text(self, record: Record, name: str | None, answers: list[Any]) -> list[Row]:
        self.has_text, prompt = True, record[name] if name else ""
        if name == "instruction":  # Alpaca
            history = record.get("history") or []
            if not isinstance(history, list) or not all(isinstance(x, list) and len(x) == 2 for x in history):
                raise ValueError(f"field 'history': expected a list of [question, answer], not {history!r:.40}")
            turns = [each for turn in history for each in zip(("user", "assistant"), turn, strict=True)]
            turns.append(("user", "\n".join(str(record[key]) for key in (name, "input") if record.get(key, "") != "")))
            prompt = [{"role": role, "content": text} for role, text in turns]
        is_chat = name == "question" or any(isinstance(each, list | dict) for each in (prompt, *answers))
        if is_chat:
            messages = _messages(prompt or [], "user")
            each_answer = [_messages(answer, "assistant") for answer in answers] or [[]]
            texts = [both for answer in each_answer for both in self._of_conversation(record, messages, answer)]
        else:
            prompt, end = str(prompt), self._tokenizer.eos_token or ""
            texts = [(prompt, prompt + str(answer).removesuffix(end) + end) for answer in answers] or [(prompt, prompt)]
        self.note_left_out(record, "".join(whole for _, whole in texts))
        prompts = {text: len(self._encode(text, is_chat)) if text else 0 for text, _ in dict(texts).items()}
        encoded = [(self._encode(whole, is_chat), prompts[before]) for before, whole in texts]
        return [Row(len(ids), min(unscored, len(ids)), ids) for ids, unscored in encoded]

    def note_left_out(self, record: Record, counted: str = "") -> None:
        for path, text in (each for name, x in record.items() if not _is_tokens(x) for each in _texts(x, name)):
            is_missing = path not in self.left_out and (path.removesuffix("s") in MEDIA or text not in counted)
            if is_missing and (text == path or json.dumps(text, ensure_ascii=False)[1:-1] not in counted):
                self.left_out[path] = None
            elif counted and text and path not in self.left_out:
                self.read[path.partition(".")[0]] = None

    def rows(self, record: Record) -> tuple[Kind, list[Row]]:
        """A prompt with no answer is one row, all of it unscored."""
        if isinstance(record.get("input"), dict):  # OpenAI's pairs
            record = {name: x for name, x in (record | record["input"]).items() if name != "input"}
        prompt, names = form_of(tuple(record), self._column)
        self.read |= dict.fromkeys(filter(None, (prompt, *names)))
        answers, field = [record[name] for name in names], prompt or names[0]
        kind: Kind = "pairs" if len(names) == 2 else "completions" if names in ((), ("completions",)) else "rows"
        if names == ("completions",) or (names == ("output",) and isinstance(answers[0], list)):
            if not isinstance(answers[0], list | np.ndarray) or not len(answers[0]):
                raise ValueError(f"field '{names[0]}': expected a list of answers, not {answers[0]!r:.40}")
            kind, answers = "pairs" if kind == "rows" and len(answers[0]) == 2 else "completions", list(answers[0])
        if self._column and len(names) > 1:
            return "rows", self._of_text(record, None, ["\n".join(map(str, answers))])
        if holds_lengths(field, record[field]) and not (self.has_text and self._column):
            self.note_left_out({name: x for name, x in record.items() if name != field})
            lengths = _numbers(np.atleast_1d(answers[0]), field)
            if lengths.min(initial=0) < 0:
                raise ValueError(f"field '{field}': expected a length, which is 0 or more, not {lengths.min()}")
            return "rows", [Row(int(length)) for length in lengths]
        if not (field.endswith("_ids") or _is_tokens(record[field])):
            tools = {"tools": _parsed(record["tools"])} if "tools" in record else {}
            rows = self._of_text(_without_nulls(record | tools), prompt, _without_nulls(answers))
            return "rows" if self.has_turns else kind, rows
        self.note_left_out(record)
        if prompt is None:
            rows = [row for name in names for row in _documents(record, name)]
            return "packed rows" if len(rows) > len(names) else kind, rows
        start = _numbers(record[prompt], prompt)
        rests = [_numbers(answer, names[0]) for answer in answers] or [start[:0]]
        return kind, [Row(len(start) + len(rest), len(start), np.concatenate([start, rest])) for rest in rests]


def holds_lengths(name: str, value: Any) -> bool:
    """Of the first field of a record's form. A list is one of tokens, unless its name says otherwise."""
    if name.endswith("_ids") or name in _TEXT_NAMES:
        return False
    if isinstance(value, str):
        return is_length_name(name) or re.fullmatch(r"[\d\s.,+-]+", value) is not None
    return not isinstance(value, list | dict | np.ndarray) or (is_length_name(name) and name.lower() != "tokens")
