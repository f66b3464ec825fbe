"""A data set's records. `datasets` reads them, but for files of lengths, which the reader of `dcp plan` takes."""

import io
import itertools
import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pyarrow as pa

MAX_TOKENS = 1 << 26  # of a batch, and so of a row
MAX_LINE_BYTES = 1 << 26
MAX_ARROW_LINE_BYTES = 1_000_000  # PyArrow 27, and so `datasets`, refuses a longer line of JSON
MEDIA = ("image", "video", "audio")
_COMMAND = Path(__file__).parents[1] / "dcp"


def _open(path: Path) -> io.BufferedReader:
    """It undoes the compression that the file's name suggests."""
    return io.BufferedReader(pa.input_stream(path), 1 << 20)


def format_of(path: Path) -> str | None:
    """As `datasets` names it. None for what can only be lengths."""
    if path.is_dir():
        return "folder"
    if not path.is_file():
        raise ValueError(f"{path}: " + ("expected a regular file" if path.exists() else "there is no such file"))
    with _open(path) as file:
        start = file.read(4096)
    if start.startswith(b"PAR1") or path.suffix in (".parquet", ".arrow"):
        return "arrow" if path.suffix == ".arrow" else "parquet"
    if re.match(rb"(\xef\xbb\xbf)?[\s\[]*\{", start):
        return "json"
    return "csv" if {".csv", ".tsv"} & set(map(str.lower, path.suffixes)) else None


def longest_line(path: Path, count: int | None) -> int:
    """Of a text file's first `count`, in bytes. A JSON list may be one line, and then that does not count."""
    longest = 0
    with _open(path) as file:
        for number, line in enumerate(itertools.islice(iter(lambda: file.readline(MAX_LINE_BYTES + 1), b""), count), 1):
            if number == 1 and line.lstrip(b"\xef\xbb\xbf \t").startswith(b"["):
                break
            if (longest := max(longest, len(line))) > MAX_LINE_BYTES:
                raise ValueError(f"{path}:{number}: the line is past the limit of {MAX_LINE_BYTES >> 20} MiB")
    return longest


def json_lines_in(path: Path) -> Iterator[dict[str, Any]]:
    """As `records_in`, for lines that are too long for it."""
    with _open(path) as file:
        for number, line in enumerate(file, 1):
            try:
                if line.strip():
                    yield {name: x for name, x in json.loads(line).items() if x is not None}
            except (ValueError, RecursionError, AttributeError) as error:
                raise ValueError(f"{path}:{number}: expected a JSON object: {error}") from None


def lengths_in(path: Path, column: str | None, warn: Callable[[str], None]) -> list[int]:
    """Those that are not 0. On one device, a plan's placement lists each sequence whole."""
    with tempfile.TemporaryDirectory() as folder, _open(path) as file:
        plain, placement = Path(folder, "lengths"), Path(folder, "placement")
        with plain.open("wb") as copy:
            shutil.copyfileobj(file, copy)
        if not _COMMAND.exists():
            try:
                return [length for length in np.loadtxt(plain, np.uint32, ndmin=1).ravel().tolist() if length]
            except ValueError as error:
                raise ValueError(
                    f"{path}: {error}. Without Jansson and libcsv, DCP reads lengths only as plain numbers"
                ) from None
        words = [_COMMAND, "plan", plain, "--placement", placement, "--json", *["--column", column] * bool(column)]
        words += ["--strategy", "packed", "--devices", "1", "--heads", "1", "--batch-tokens", str(MAX_TOKENS)]
        done = subprocess.run(list(map(str, words)), capture_output=True, text=True, errors="replace", check=False)
        said = done.stderr.strip().replace(str(plain), str(path))
        if done.returncode:
            hint = "; for text, name all the columns of a row, in order, as --column A,B" * ("--column" in said)
            raise ValueError(said.removeprefix("dcp: ") + hint)
        for line in said.splitlines():
            warn(line.removeprefix("dcp: warning: "))
        return [end for line in placement.read_text().splitlines() for _, _, end, _ in json.loads(line)["tokens"]]


def _splits_of(path: Path, kind: str) -> Any:
    if kind == "folder" and ((path / "state.json").exists() or (path / "dataset_dict.json").exists()):
        saved = datasets.load_from_disk(str(path))
        return saved if isinstance(saved, dict) else {"train": saved}
    if kind == "folder":
        return datasets.load_dataset(str(path.resolve()), streaming=True)
    options: dict[str, Any] = {}
    if kind == "csv":
        with _open(path) as file:
            options = {"sep": max(",;\t|", key=str(file.readline(), errors="replace").count), "na_filter": False}
    # The name must not be read as a pattern.
    name = re.sub(r"([*?[])", r"[\1]", str(path.absolute()))
    return datasets.load_dataset(kind, data_files=name, streaming=True, **options)


def _values_of(table: Any, name: str) -> list[Any]:
    """Lists of numbers become views of one NumPy array, which is many times as fast as Python's lists."""
    column = table[name].combine_chunks()
    item = getattr(column.type, "value_type", pa.null())
    is_numeric = pa.types.is_integer(item) or pa.types.is_floating(item) or pa.types.is_boolean(item)
    if is_numeric and hasattr(column, "offsets") and not column.null_count and not column.flatten().null_count:
        flat, ends = column.flatten().to_numpy(zero_copy_only=False), column.offsets.to_numpy()
        return [flat[start:end] for start, end in itertools.pairwise((ends - ends[0]).tolist())]
    if name.removesuffix("s") in MEDIA:
        return [name] * len(column)
    features = datasets.Features.from_arrow_schema(table.select([name]).schema)
    return list(features.decode_column(column.to_pylist(), name))


def records_in(path: Path, kind: str, split: str | None) -> Iterator[dict[str, Any]]:
    """Without their fields that are null."""
    datasets.disable_progress_bars()
    datasets.logging.set_verbosity(datasets.logging.CRITICAL)
    datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False  # it would tell the Hub of each file that it reads
    try:
        splits = _splits_of(path, kind)
        meant = [name for name in splits if name == (split or "train")]
        meant = meant or [name for name in splits if name.startswith(split or "train") or len(splits) == 1]
        tables = splits[meant[0]].with_format("arrow").iter(256) if len(meant) == 1 else ()
        for table in tables:
            for values in zip(*(_values_of(table, name) for name in table.column_names), strict=True):
                yield {name: x for name, x in zip(table.column_names, values, strict=True) if x is not None}
    except Exception as error:  # those of datasets, PyArrow and pandas have no narrower type in common
        cause = " ".join(str(error.__cause__ or error).split())[:300] or type(error).__name__
        raise ValueError(f"{path}: datasets cannot read it as {kind}: {cause}") from None
    if len(meant) != 1:
        raise ValueError(
            f"{path}: there is no split '{split or 'train'}'; choose from {', '.join(splits)} with --split"
        )
