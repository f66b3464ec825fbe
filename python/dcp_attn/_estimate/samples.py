"""From a data set's records to the sequences that a trainer would compute."""

import difflib
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .records import Reader, Record

# A sequence's tokens, or only their number.
Tokens = NDArray[Any] | int

# The fields of a sample, in order of preference: a prompt or none, and what continues it. Each continuation makes
# one sequence, and a field may hold a list of them.
_FORMS: list[tuple[str | None, tuple[str, ...]]] = [
    (None, ("input_ids",)),
    ("prompt_ids", ("completions",)),
    ("prompt_ids", ("completion_ids",)),
    ("prompt_ids", ("chosen_ids", "rejected_ids")),
    ("prompt_input_ids", ("chosen_input_ids", "rejected_input_ids")),
    (None, ("chosen_input_ids", "rejected_input_ids")),
    (None, ("chosen_ids", "rejected_ids")),
    (None, ("length",)),  # stands for any of _LENGTH_NAMES
    (None, ("text",)),
    ("prompt", ("chosen", "rejected")),
    (None, ("chosen", "rejected")),
    ("prompt", ("completions",)),
    ("prompt", ("completion",)),
    (None, ("messages",)),
    (None, ("conversations",)),
    (None, ("content",)),
]
_LENGTH_NAMES = re.compile(
    r"(seq|sequence|token|input|doc)?(len|length)s?|(num|n|total)?tokens|tokencount", flags=re.IGNORECASE
)
_BESIDE_TOKENS = ("attention_mask", "position_ids", "seq_lengths", "cu_seqlens")
_TEXT_NAMES = {name for prompt, rest in _FORMS for name in (prompt, *rest)} - {"length"}
_MEDIA = ("image", "video", "audio", "input_audio")
_RECORDS_AT_A_TIME = 128


class _Text(str):
    """Text that waits for the tokenizer, which gives it the special tokens of a sequence's start or not."""

    starts = True


@functools.lru_cache(1024)
def _is_length_name(name: str) -> bool:
    return _LENGTH_NAMES.fullmatch(re.sub(r"[ _-]", "", name)) is not None


def _companion(field: str, name: str) -> str:
    """The mask of chosen_input_ids is chosen_attention_mask, and so on."""
    return field.removesuffix("input_ids") + name if field.endswith("input_ids") else name


def _length_of(value: Any) -> int:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = -1.0
    if isinstance(value, bool) or not (0 <= number <= 1e15 and number.is_integer()):
        raise ValueError(f"expected a length, which is a whole number from 0 on, not {value!r:.40}")
    if isinstance(value, str) and re.fullmatch(r"\s*\d{1,3}\.000\s*", value):
        raise ValueError(f"{value!r} is ambiguous: write the length without separators")
    return int(number)


def _numbers_of(value: Any, expected: str) -> NDArray[Any]:
    """Whole numbers, in any numeric type."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    is_whole = array.dtype.kind in "biu" or (
        array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and not (array % 1).any()
    )
    if array.ndim != 1 or (array.size and not is_whole):
        raise ValueError(f"expected {expected}, not {value!r:.40}")
    return array


def _text_of(messages: Sequence[Any]) -> str:
    """A conversation, without its images and sounds, and without the tokens that a chat template adds."""

    def words(value: Any) -> Iterator[str]:
        if isinstance(value, str):
            yield value
        elif isinstance(value, list):
            for each in value:
                yield from words(each)
        elif isinstance(value, dict) and not str(value.get("type")).startswith(_MEDIA):
            yield from words([each for key, each in value.items() if key != "type"])

    if not (text := "".join(f"{word}\n" for word in words(messages))):
        raise ValueError(f"expected messages with text, not {messages!r:.40}")
    return text


def _repeats(answer: Any, prompt: Any) -> bool:
    """Whether an answer is the whole conversation, with the prompt in it, as in UltraFeedback."""
    earlier = answer[:-1] if isinstance(answer, list) and isinstance(prompt, str) else []
    return any(isinstance(message, dict) and message.get("content") == prompt for message in earlier)


def _documents(ids: NDArray[Any], beside: dict[str, NDArray[Any]]) -> list[NDArray[Any]]:
    """A row without its padding, and cut into its documents if it is packed."""
    mask, positions = beside.get("attention_mask"), beside.get("position_ids")
    stated = beside.get("seq_lengths", np.diff(beside["cu_seqlens"]) if "cu_seqlens" in beside else None)
    kept: Any = slice(None) if mask is None or mask.all() else np.flatnonzero(mask)
    tokens = ids[kept]
    if stated is not None:
        if stated.min(initial=0) < 0 or stated.sum() not in (len(ids), len(tokens)):
            raise ValueError(f"expected seq_lengths or cu_seqlens to add up to the row's {len(tokens)} tokens")
        ends = np.cumsum(stated[:-1]).astype(np.int64)
        return np.split(tokens, ends if stated.sum() == len(tokens) else np.searchsorted(kept, ends))
    if positions is not None and len(tokens):
        return np.split(tokens, np.flatnonzero(positions[kept][1:] <= positions[kept][0]) + 1)
    if mask is not None and mask.max(initial=0) > 1:
        return np.split(tokens, np.flatnonzero(np.diff(mask[kept])) + 1)
    return [tokens]


class DataSet:
    def __init__(self, files: Sequence[Path], column: str | None, tokenizer: str) -> None:
        """`tokenizer` is a tokenizer.json, its folder or a name on the Hugging Face Hub. Only text needs it."""
        self._files, self._column, self._tokenizer_name = files, column, tokenizer
        self._forms: dict[tuple[str, ...], tuple[str | None, tuple[str, ...]]] = {}
        self._column_has_text: bool | None = None
        #: Of the records so far: the fields that gave their sequences, and whether any had text.
        self.fields_read: dict[str, None] = {}
        self.has_text = False

    def _form_of(self, names: tuple[str, ...]) -> tuple[str | None, tuple[str, ...]]:
        listed = ", ".join(f"'{name}'" for name in names[:40]) or "none"
        if self._column is not None:
            if self._column not in names:
                near = "".join(f"; did you mean '{n}'?" for n in difflib.get_close_matches(self._column, names, n=1))
                raise ValueError(f"there is no column '{self._column}'; the columns are {listed}{near}")
            return None, (self._column,)
        lengths = tuple(filter(_is_length_name, names))
        for prompt, rest in _FORMS:
            if rest == ("length",) and len(lengths) > 1:
                raise ValueError(f"both '{lengths[0]}' and '{lengths[1]}' could be the lengths; choose with --column")
            if rest == ("length",) and lengths:
                return None, lengths
            if {prompt, *rest} <= {None, *names}:
                return prompt, rest
        raise ValueError(
            "expected a column 'input_ids', 'length', 'text' or 'messages', or a prompt with its completions; "
            f"choose one with --column from {listed}"
        )

    def _form(self, names: Iterable[str]) -> tuple[str | None, tuple[str, ...]]:
        key = tuple(names)
        if key not in self._forms:
            if len(self._forms) > 1000:
                self._forms.clear()
            prompt, rest = self._forms[key] = self._form_of(key)
            self.fields_read |= dict.fromkeys(filter(None, (prompt, *rest)))
        return self._forms[key]

    def _choose(self, names: Sequence[str]) -> list[str]:
        prompt, rest = self._form(names)
        fields = [prompt, *rest] if prompt else rest
        return [
            *fields,
            *{c: 0 for field in fields for name in _BESIDE_TOKENS if (c := _companion(field, name)) in names},
        ]

    @functools.cached_property
    def _tokenizer(self) -> Any:
        from tokenizers import Tokenizer

        path = Path(self._tokenizer_name)
        path = path / "tokenizer.json" if path.is_dir() else path
        try:
            is_file = path.exists() or path.suffix == ".json"
            made = Tokenizer.from_file(str(path)) if is_file else Tokenizer.from_pretrained(self._tokenizer_name)
        except Exception as error:  # the library raises no narrower type
            raise ValueError(
                f"{path}: the data set has text, and this tokenizer cannot be loaded ({error}); "
                "give --tokenizer a tokenizer.json, its folder, or a model's name"
            ) from None
        made.no_truncation()
        made.no_padding()
        return made

    def _is_text(self, field: str, value: str) -> bool:
        """A CSV file has strings for lengths too. Where a column's name does not tell, its first value does."""
        if field in _TEXT_NAMES or _is_length_name(field):
            return field in _TEXT_NAMES
        if self._column_has_text is None:
            self._column_has_text = not re.fullmatch(r"[\d\s.,+-]*", value)
        return self._column_has_text

    def _pieces_of(self, field: str, fields: dict[str, Any]) -> list[Any]:
        """The sequences or continuations in one field: tokens, lengths or text."""
        value = fields[field]
        if field.endswith("_ids") and not isinstance(value, list | np.ndarray):
            raise ValueError(f"expected a list of token ids, not {value!r:.40}")
        if not isinstance(value, list | np.ndarray):
            if isinstance(value, str) and self._is_text(field, value):
                return [_Text(value)]
            if not _is_length_name(field) and field != self._column:
                raise ValueError(f"expected a list of token ids, text or messages, not {value!r:.40}")
            return [_length_of(value)]
        if _is_length_name(field) and field.lower() != "tokens":
            return [_length_of(each) for each in value]
        if len(value) and isinstance(value[0], dict):
            return [_Text(_text_of(list(value)))]
        if len(value) and field == "completions":
            return [piece for each in value for piece in self._pieces_of("completion", {"completion": each})]
        ids = _numbers_of(value, "a list of token ids")
        beside = {}
        for name in _BESIDE_TOKENS if len(fields) > 1 else ():
            if (given := fields.get(key := _companion(field, name))) is not None:
                beside[name] = _numbers_of(given, f"a list of whole numbers in '{key}'")
                if name in _BESIDE_TOKENS[:2] and len(given) != len(ids):
                    raise ValueError(f"expected as many tokens as '{key}' has values ({len(given)}), not {len(ids)}")
        return _documents(ids, beside) if beside else [ids]

    def _parts_of(self, record: Record) -> list[list[Any]]:
        """The prompt's pieces, and the continuations."""
        prompt, rest = self._form(record.fields)
        if prompt and all(_repeats(record.fields[field], record.fields[prompt]) for field in rest):
            prompt = None
        parts: list[list[Any]] = [[], []]
        for field in filter(None, (prompt, *rest)):
            try:
                parts[field != prompt] += self._pieces_of(field, record.fields)
            except ValueError as error:
                raise ValueError(f"{record.place}: field '{field}': {error}") from None
        for piece in parts[1] if prompt else ():
            if isinstance(piece, _Text):
                piece.starts = False
        return parts

    def _tokenize(self, lists: list[list[Any]]) -> None:
        waiting = [(pieces, i) for pieces in lists for i, piece in enumerate(pieces) if isinstance(piece, _Text)]
        self.has_text |= bool(waiting)
        for starts, group in [(s, [(p, i) for p, i in waiting if p[i].starts == s]) for s in (True, False)]:
            # Half a surrogate pair, which JSON allows, would stop the tokenizer.
            texts = [pieces[i].encode(errors="replace").decode() for pieces, i in group]
            encoded = self._tokenizer.encode_batch_fast(texts, add_special_tokens=starts) if texts else []
            for (pieces, i), each in zip(group, encoded, strict=True):
                pieces[i] = np.array(each.ids, np.int64)

    def samples(self, wanted: Sequence[range] | None = None) -> Iterator[list[Tokens]]:
        """The sequences of each record, or of those whose numbers are in the sorted ranges."""
        records = iter(Reader(self._files, self._choose, wanted))
        while some := [self._parts_of(record) for record in itertools.islice(records, _RECORDS_AT_A_TIME)]:
            self._tokenize([pieces for parts in some for pieces in parts])
            for prompt, rest in some:
                yield [np.concatenate([*prompt, each]) for each in rest] if prompt else rest
