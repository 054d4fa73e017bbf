"""A study's CSV file: written in one form, and read in any that a spreadsheet saves."""

import array
import codecs
import csv
import itertools
import os
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TextIO

import numpy as np

from lscg_jax._runtime.files import replacing
from lscg_jax.result import Status
from lscg_jax.study import _cells

COLUMNS: dict[str, Any] = {
    "problem": str,
    "n": int,
    "m": int,
    "method": str,
    "start": int,
    "status": str,
    "success": bool,
    "n_iter": int,
    "n_fun": int,
    "n_jac": int,
    "n_subproblem": int,
    "theta": float,
    "fun": object,
}
_NAMES = ("problem", "method")
_ESCAPED = "escaped"  # a further column, in a file whose names have passed through `as_cell`
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_LINES_ABOVE = 100  # the header, at most
_TOTAL = re.compile(
    r"\b((sub|grand )?totale?s?|sum|summe|somme|suma|soma|gesamt\w*|mean|average|median)\b", re.I
)
_DELIMITERS = ",;\t|"


def as_cell(name: str) -> str:
    """A name that a spreadsheet will not run as a formula."""
    return f"'{name}" if _FORMULA.match(name) else name


def write(table: Mapping[str, np.ndarray], path: str | os.PathLike[str]) -> None:
    columns: dict[str, Any] = {name: column.tolist() for name, column in table.items()}
    columns["fun"] = (" ".join(map(repr, values.tolist())) for values in table["fun"])
    if any(_FORMULA.match(text) for name in _NAMES for text in set(columns[name])):
        columns |= {name: map(as_cell, columns[name]) for name in _NAMES}
        columns[_ESCAPED] = [True] * len(table["fun"])
    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(itertools.chain([columns], zip(*columns.values(), strict=True)))


def read(path: str | os.PathLike[str], encoding: str | None) -> dict[str, Any]:
    codec = encoding or _encoding(path)
    try:
        with open(path, newline="", encoding=codec) as file:
            columns = _columns(file)
    except UnicodeError as error:
        raise ValueError(f"{path} is not text in {codec}; give its `encoding`.") from error
    except ValueError as error:
        raise ValueError(f"{path} {error}") from None
    if not encoding and codec == "cp1252":
        # Other alphabets turn into runs of accented letters, and damaged UTF-8 into pairs like Ã©.
        for name in {*columns["problem"], *columns["method"]}:
            if re.search("[^\x00-\x7f]{3}|[ÂÃÅÎÏ][^\x00-\x7fÀ-ÿ]", name):
                raise ValueError(
                    f"{path} has an unknown code page: in Windows-1252 it has the name {name!r}. "
                    "Give its `encoding`, or save it as UTF-8."
                )
    return columns


def _encoding(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        head = file.read(4096)
        if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            return "utf-32"
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return "utf-16"
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise ValueError(f"{path} is a workbook or an archive; save the table as CSV.")
        if 4 * head.count(0) > len(head):
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        try:
            file.seek(0)
            for _ in codecs.iterdecode(iter(lambda: file.read(1 << 20), b""), "utf-8"):
                pass
        except UnicodeError:
            return "cp1252"
    return "utf-8"


def _label(cell: str) -> str:
    return re.sub(r"[\s_-]+", "_", cell.strip("\ufeff").strip().lower())


def _header(file: TextIO) -> tuple[list[str], dict[str, Any], int]:
    """The header's cells, the dialect, and the header's row. The file is left after it."""
    missing = list(COLUMNS)
    for number, line in enumerate(itertools.islice(file, _LINES_ABOVE), 1):
        for delimiter in _DELIMITERS:
            dialect: dict[str, Any] = {
                "delimiter": delimiter,
                "skipinitialspace": f"{delimiter} " in line,
            }
            cells = next(csv.reader([line[:100_000].lstrip("\ufeff")], **dialect), [])
            labels = list(map(_label, cells))
            missing = min(missing, [name for name in COLUMNS if name not in labels], key=len)
            if twice := [name for name in COLUMNS if labels.count(name) > 1 and not missing]:
                raise ValueError(f"has the columns {twice} twice, in row {number}.")
            if not missing:
                return cells, dialect, number
    raise ValueError(f"is not a study's table: it lacks the columns {missing}.")


def _rows(file: TextIO, dialect: dict[str, Any], above: int) -> Iterator[tuple[int, list[str]]]:
    number = above
    try:
        for number, row in enumerate(csv.reader(file, **dialect), above + 1):
            if "".join(row).strip():
                yield number, row
    except csv.Error as error:
        raise ValueError(f"is damaged in row {number + 1}: {error}; is a quote open?") from None


def _is_no_run(cells: dict[str, str], first: bool) -> bool:
    """Whether a row holds units, above the runs, or totals. Neither has a status."""
    if cells.get("status", "").strip().upper() in Status.__members__:
        return False
    if first and not any(re.search(r"\d", cells.get(key, "")) for key in ("n_fun", "theta", "fun")):
        return True
    return not cells.get("status", "").strip() and any(map(_TOTAL.search, cells.values()))


def _columns(file: TextIO) -> dict[str, Any]:
    header, dialect, above = _header(file)
    labels, padded = list(map(_label, header)), any(cell != cell.strip() for cell in header)
    width = max(k for k, label in enumerate(labels) if label) + 1
    needed = max(map(labels.index, COLUMNS)) + 1
    theta, state = labels.index("theta"), labels.index("status")
    texts: dict[str, str] = {}  # one object for each name, however many rows have it
    values = array.array("d")

    def name(cell: str) -> str:
        text = cell.strip() if padded else cell
        if _ESCAPED in labels and text.startswith("'") and _FORMULA.match(text):
            text = text[1:]
        if text in ("#NAME?", "#VALUE!", "#REF!"):
            raise ValueError("was lost to a formula")
        return texts.setdefault(text, text)

    def status(cell: str) -> str:
        if not cell.strip():
            raise ValueError("is empty")
        return name(cell.strip().upper())

    def vector(cell: str) -> int:
        values.extend(map(_cells.real, parts := cell.split()))
        return len(parts)

    kinds: dict[type, Callable[[str], Any]] = {
        str: name,
        int: lambda cell: _cells.count(cell, row[theta]),
        bool: _cells.boolean,
        float: _cells.real,
        object: vector,
    }
    readers = {key: kinds[kind] for key, kind in COLUMNS.items()}
    readers["status"] = status
    codes = {int: "q", bool: "b", float: "d", object: "q"}
    columns: dict[str, Any] = {
        key: [] if kind is str else array.array(codes[kind]) for key, kind in COLUMNS.items()
    }
    plan = [(labels.index(key), readers[key], columns[key].append) for key in COLUMNS]
    for number, row in _rows(file, dialect, above):
        if row == header:  # of another file that was joined to this one
            continue
        doubtful = len(row) <= state or row[state] not in Status.__members__
        if doubtful and _is_no_run(dict(zip(labels, row, strict=False)), first=not columns["m"]):
            continue
        if len(row) < needed or "".join(row[width:]).strip():
            raise ValueError(f"is damaged in row {number}: it has {len(row)} cells, not {width}.")
        for index, parse, append in plan:
            try:
                append(parse(row[index]))
            except ValueError as error:
                cell = f"`{labels[index]}` = {row[index][:80]!r}"
                raise ValueError(f"is damaged in row {number}: {cell} {error}.") from None
        if (size := columns["fun"][-1]) != (m := columns["m"][-1]):
            raise ValueError(
                f"is damaged in row {number}: `fun` has {size} values, but `m` is {m}."
            )
    flat, ends = np.array(values), [0, *itertools.accumulate(columns["m"])]
    vectors = (flat[begin:end] for begin, end in itertools.pairwise(ends))
    return columns | {"fun": np.fromiter(vectors, object, len(ends) - 1)}
