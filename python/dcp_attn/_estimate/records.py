"""A data set's records, streamed from its files whatever their format."""

import csv
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

_ROWS_AT_A_TIME = 256
_MAX_ITEM_CHARACTERS = 1 << 26
_BLANK, _AFTER_ITEM = re.compile(r"\s*"), re.compile(r"\s*([],])")
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_SHARD = re.compile(r"(.+)-\d{5}-of-\d{5}")
_SUMMARIES = {"total", "totals", "grand total", "subtotal", "sum", "mean", "average"}
# From all of a record's field names to those that are needed.
Choose = Callable[[Sequence[str]], Sequence[str]]


class Record(NamedTuple):
    number: int  # in the whole data set, from 0
    place: str  # for messages: the file, and the line or row
    fields: dict[str, Any]


class Files(NamedTuple):
    paths: list[Path]
    of_split: bool  # whether they were chosen by the split's name


def _of_split(folder: Path, found: list[Path], split: str) -> list[Path]:
    """The files that have the split in their name or in that of a folder, as on the Hugging Face Hub."""
    shards = {each: named[1] for each in found if (named := _SHARD.match(each.name))}
    splits = sorted(set(shards.values()))
    meant = [split] if split in splits else [name for name in splits if name.startswith(split)]
    if len(meant) > 1:
        raise ValueError(f"{folder}: there is no split '{split}'; choose one of {', '.join(splits)} with --split")
    if meant:
        return [each for each, name in shards.items() if name == meant[0]]
    word = re.compile(rf"(^|/){re.escape(split)}[^/]*$|(^|[/._-]){re.escape(split)}[/._-]")
    return [each for each in found if word.search(str(each.relative_to(folder)))]


def files_of(path: Path, split: str) -> Files:
    """`path` is a file, a folder of them, or what datasets' save_to_disk wrote."""
    if not path.is_dir():
        if path.exists() and not path.is_file():
            raise ValueError(f"{path}: expected a regular file, since the data set is read twice")
        return Files([path], False)
    if (path / split).is_dir():
        return Files(files_of(path / split, split).paths, True)
    if (path / "dataset_dict.json").exists():
        splits = ", ".join(sorted(each.name for each in path.iterdir() if each.is_dir()))
        raise ValueError(f"{path}: there is no split '{split}'; choose one of {splits} with --split")
    if (state := path / "state.json").exists():
        try:
            return Files([path / each["filename"] for each in json.loads(state.read_bytes())["_data_files"]], False)
        except (ValueError, LookupError, TypeError, RecursionError):
            raise ValueError(f"{state}: field '_data_files': expected the list that save_to_disk writes") from None
    for pattern in ("*.parquet", "*.arrow", "*.jsonl", "*.jsonl.*"):
        # `hf download` keeps records of its own in a hidden folder.
        if found := sorted(each for each in path.rglob(pattern) if "/." not in f"/{each.relative_to(path)}"):
            chosen = _of_split(path, found, split)
            return Files(chosen or found, bool(chosen))
    raise ValueError(f"{path}: expected a saved data set, or a folder with Parquet, Arrow or JSON Lines files")


def _values_of(column: Any) -> list[Any]:
    """Lists of numbers become views of one NumPy array, which is many times as fast as Python's lists."""
    item = getattr(column.type, "value_type", pa.null())
    numeric = pa.types.is_integer(item) or pa.types.is_floating(item) or pa.types.is_boolean(item)
    if numeric and hasattr(column, "offsets") and not column.null_count and not column.flatten().null_count:
        flat, ends = column.flatten().to_numpy(zero_copy_only=False), column.offsets.to_numpy()
        return [flat[start:end] for start, end in itertools.pairwise((ends - ends[0]).tolist())]
    return list(column.to_pylist())


def _cause(error: Exception) -> str:
    return (
        f"{error.msg} at {error.doc[error.pos : error.pos + 20]!r}"
        if isinstance(error, json.JSONDecodeError)
        else str(error)
    )


def _items_of(path: Path, text: io.TextIOWrapper) -> Iterator[Any]:
    """Of a JSON list whose opening bracket has been read. Only one item at a time is in memory."""
    decoder, buffer, at, ended = json.JSONDecoder(), "", 0, False
    for number in itertools.count(1):
        while True:
            try:
                start = _BLANK.match(buffer, at).end()  # type: ignore[union-attr]
                if number == 1 and buffer[start : start + 1] == "]":
                    return
                value, end = decoder.raw_decode(buffer, start)
                if after := _AFTER_ITEM.match(buffer, end):
                    break
                raise json.JSONDecodeError("Expecting ',' or ']'", buffer, end)
            except (ValueError, RecursionError) as error:
                # The item may just be cut off by the buffer's end.
                if ended or len(buffer) - at > _MAX_ITEM_CHARACTERS:
                    raise ValueError(f"{path}, item {number}: expected a list in JSON: {_cause(error)}") from None
                more = text.read(max(len(buffer) - at, 1 << 18))
                buffer, at, ended = buffer[at:] + more, 0, not more
        yield value
        at = after.end()
        if after[1] == "]":
            if (buffer[at:] + text.read(1 << 18)).strip():
                raise ValueError(f"{path}: expected nothing after the list; in JSON Lines, write each as an object")
            return


class Reader:
    """One pass over a data set. With `wanted`, it gives only the records in those sorted ranges."""

    def __init__(self, files: Sequence[Path], choose: Choose, wanted: Sequence[range] | None = None) -> None:
        self._files, self._choose = files, choose
        self._wanted = [range(2**62)] if wanted is None else list(reversed(wanted))
        self._next = 0

    def _wants(self, count: int) -> bool:
        """Whether any of the next records is wanted. If not, they are passed over."""
        while self._wanted and self._wanted[-1].stop <= self._next:
            self._wanted.pop()
        if self._wanted and self._wanted[-1].start < self._next + count:
            return True
        self._next += count
        return False

    def _needed(self, names: Sequence[str], place: object) -> Sequence[str]:
        try:
            return self._choose(names)
        except ValueError as error:
            raise ValueError(f"{place}: {error}") from None

    def _record(self, place: str, fields: dict[str, Any]) -> Record:
        self._next += 1
        return Record(self._next - 1, place, {name: fields[name] for name in self._needed(list(fields), place)})

    def _of_batch(self, batch: Any, path: Path, first: int) -> Iterator[Record]:
        if not self._wants(len(batch)):
            return
        names = self._needed(batch.schema.names, path)
        for values in zip(*(_values_of(batch[name]) for name in names), strict=True):
            if self._wants(1):
                self._next += 1
                yield Record(self._next - 1, f"{path}, row {self._next - first}", dict(zip(names, values, strict=True)))

    def _of_parquet(self, path: Path) -> Iterator[Record]:
        first = self._next
        with pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            names = self._needed(file.schema_arrow.names, path)
            for group in range(file.num_row_groups):
                if self._wants(file.metadata.row_group(group).num_rows):
                    for batch in file.iter_batches(_ROWS_AT_A_TIME, [group], list(names)):
                        yield from self._of_batch(batch, path, first)
                        if not self._wanted:
                            return

    def _of_arrow(self, path: Path) -> Iterator[Record]:
        first = self._next
        with pa.OSFile(str(path)) as file:
            for batch in pa.ipc.open_stream(file):
                yield from self._of_batch(batch, path, first)

    def _of_npy(self, path: Path) -> Iterator[Record]:
        try:
            array = np.lib.format.open_memmap(path, "r")
        except (ValueError, EOFError) as error:
            raise ValueError(f"{path}: expected a NumPy array of lengths: {error}") from None
        if array.size != max(array.shape, default=1):
            raise ValueError(f"{path}: expected one row or column of lengths, not the shape {array.shape}")
        for index, length in enumerate(array.flat):
            if self._wants(1):
                yield self._record(f"{path}, value {index + 1}", {"length": length.item()})

    def _of_value(self, place: str, value: Any) -> Record:
        if isinstance(value, list):
            forms = '{"input_ids": [...]} or {"lengths": [...]}'
            raise ValueError(f"{place}: a bare list could be token ids or lengths; expected {forms}")
        return self._record(place, value if isinstance(value, dict) else {"length": value})

    def _of_json_lines(self, path: Path, lines: Iterable[str], first: int) -> Iterator[Record]:
        for number, line in enumerate(lines, first):
            if line.strip() and self._wants(1):
                try:
                    value = json.loads(line)
                except (ValueError, RecursionError) as error:
                    raise ValueError(f"{path}:{number}: expected a JSON object on each line: {_cause(error)}") from None
                yield self._of_value(f"{path}:{number}", value)
            if not self._wanted:
                return

    def _of_json(self, path: Path, text: io.TextIOWrapper) -> Iterator[Record]:
        """JSON Lines, or one list."""
        line = 1
        while (start := text.read(1)).isspace():
            line += start == "\n"
        if start != "[":
            yield from self._of_json_lines(path, itertools.chain([start + text.readline()], text), line)
            return
        for number, value in enumerate(_items_of(path, text), 1):
            if self._wants(1):
                yield self._of_value(f"{path}, item {number}", value)
            if not self._wanted:
                return

    def _of_table(self, path: Path, text: io.TextIOWrapper) -> Iterator[Record]:
        """One length on each line, or a header and rows."""
        skipped, line = next(((i, line) for i, line in enumerate(text) if line.strip()[:1] not in "#"), (0, ""))
        has_header = not line.strip().lstrip('"+-.')[:1].isdigit()
        csv.field_size_limit(2**31 - 1)
        # If it were not strict, a quote that is never closed would take in all the rows below it.
        delimiter = max(",;\t|", key=line.count)
        rows = csv.reader(itertools.chain([line], text), delimiter=delimiter, skipinitialspace=True, strict=True)
        names = [name.strip() for name in next(rows, [])] if has_header else ["length"]
        needed = self._needed(names, f"{path}:{skipped + 1}") if line else names
        for row in rows:
            place = f"{path}:{skipped + rows.line_num}"
            cells = row if has_header else [",".join(row).partition("#")[0]]
            if not "".join(cells).strip():
                continue
            if len(cells) < len(names) or any(cells[len(names) :]):
                raise ValueError(f"{place}: expected {len(names)} fields, as in the first line, not {len(cells)}")
            if names[0] not in needed and cells[0].strip(" :").lower() in _SUMMARIES:
                raise ValueError(
                    f"{place}: this row says '{cells[0]}', so it may be a summary of the others; remove it"
                )
            if self._wants(1):
                yield self._record(place, dict(zip(names, cells, strict=False)))

    def _of_file(self, path: Path) -> Iterator[Record]:
        with path.open("rb") as file:
            start = file.read(6)
        if start.startswith(b"PAR1") or path.suffix == ".parquet":
            yield from self._of_parquet(path)
        elif path.suffix == ".arrow":
            yield from self._of_arrow(path)
        elif path.suffix == ".npy":
            yield from self._of_npy(path)
        elif b"\0" in start and path.suffix not in (".gz", ".zst", ".bz2"):
            raise ValueError(
                f"{path}: expected Parquet, Arrow, .npy, or text in UTF-8; if it is text, save it as UTF-8"
            )
        else:
            with io.TextIOWrapper(pa.input_stream(path), "utf-8-sig", errors="replace") as text:
                is_json = _JSON_SUFFIXES & set(path.suffixes) or start[:1] in (b"{", b"[")
                yield from self._of_json(path, text) if is_json else self._of_table(path, text)

    def __iter__(self) -> Iterator[Record]:
        for path in self._files:
            if not self._wanted:
                return
            try:
                yield from self._of_file(path)
            except csv.Error as error:
                raise ValueError(f"{path}: expected CSV in which each quote closes its field: {error}") from None
            except (pa.ArrowException, OSError) as error:
                raise ValueError(f"{path}: it cannot be read: {getattr(error, 'strerror', None) or error}") from None
