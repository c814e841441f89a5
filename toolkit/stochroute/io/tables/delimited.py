"""From the bytes of a text file to a grid of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

import pandas as pd

from stochroute import limits
from stochroute.errors import InputError
from stochroute.io.tables.headers import HEAD_ROWS, IsKnown, n_known

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# Whole words of other scripts, or UTF-8 in a file that is otherwise not.
_NOT_WESTERN = re.compile(rb"[\xa1-\xff]{4}|\xc3[\x80-\xbf]|\xe2\x80")
# Low quotes, daggers, capitals or superscripts inside a word: DOS, Mac or Polish letters.
_MISPLACED_SIGN = re.compile(rb"(?<=[A-Za-z])[\x82-\x84\x86-\x8a\x8e\x94\x9f\xb3\xb9][a-z]")
# A whole word of Shift JIS, most of whose letters begin with one of Windows-1252's signs.
_JAPANESE_WORD = re.compile(
    rb"(?<![A-Za-z\x80-\x9f])(?:[\x81-\x9f][\x40-\xfc])(?:[\x81-\x9f\xe0-\xea][\x40-\xfc])*+"
    rb"(?![a-z\x80-\xff])"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_delimited(
    data: bytes, name: str, is_known: IsKnown, encoding: str | None
) -> tuple[pd.DataFrame, str]:
    """Every cell as text, one row for each record, and the dialect in words."""
    text, encoding = _decode(data, name, encoding)
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a table. Give a CSV, TSV, xlsx or Parquet file.")
    head = [line.rstrip("\n") for line in islice(io.StringIO(text[: 1 << 23]), HEAD_ROWS)]
    try:
        delimiter = _find_delimiter(head, is_known)
        if delimiter == " ":
            text = re.sub(r"(?m)^ +| +$", "", text)
        width = max(map(len, _split(head, delimiter)), default=1)
        grid = _parse(text, delimiter, max(width, 1), name)
    except (csv.Error, pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(
            f"Cannot split {name} into cells ({str(error).strip()}). "
            "Look for an unclosed quotation mark, or export the table again."
        ) from None
    return grid, f"{encoding} text, split at {_DELIMITERS[delimiter]}"


def _decode(data: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if not marked and head.count(0) > len(head) / 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    stated = marked or encoding
    for codec in [stated] if stated else ["utf-8", "windows-1252"]:
        if codec != "utf-8" and not stated and not _may_be_western(data):
            break
        try:
            return data.decode(codec), codec
        except UnicodeError:
            continue
        except LookupError:
            raise InputError(f"There is no encoding {codec!r}. Try cp1250 or shift_jis.") from None
    raise InputError(
        f"{name} is not {stated or 'UTF-8, UTF-16 or Windows-1252'} text. "
        "Save it as UTF-8 CSV, or name its encoding with --encoding, such as cp1250 or cp932."
    )


def _may_be_western(data: bytes) -> bool:
    if _NOT_WESTERN.search(data) or _MISPLACED_SIGN.search(data):
        return False
    try:
        data.decode("cp932")
    except UnicodeError:
        return True
    return not _JAPANESE_WORD.search(data)


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _find_delimiter(head: list[str], is_known: IsKnown) -> str:
    if head and (hint := re.fullmatch(r'"?sep=([\t;|,])"?', head[0])):
        head[0] = ""
        return hint[1]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [row for row in _split(head, delimiter) if len(row) > 1]
        widths = Counter(map(len, rows))
        known = max((n_known(row, is_known) for row in rows), default=0)
        return known, max(widths.values(), default=0)

    # Ties go to the earlier delimiter, because commas also stand in numbers.
    best = max("\t;|,", key=merit)
    if merit(best)[1] < 2 and merit(" ") > merit(best):
        return " "
    return best if any(merit(best)) else ","


def _parse(text: str, delimiter: str, width: int, name: str) -> pd.DataFrame:
    data = text.encode(errors="replace")
    n_lines = text.count("\n") + 1
    while True:
        check_cells(n_lines * width, name)
        try:
            # The leading row fixes the width, whatever the first line of the file holds.
            grid = pd.read_csv(
                io.BytesIO(delimiter.join("x" * width).encode() + b"\n" + data),
                sep=delimiter,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError as error:
            if not (longer := re.search(r"saw (\d+)", str(error))):
                raise
            width = max(int(longer[1]), width + width // 2 + 1)
        else:
            return grid.iloc[1:]


def ends_mid_row(data: bytes) -> bool:
    """Whether the last line has no line end, and fewer cells than those before it."""
    *before, last = data[-100_000:].rsplit(b"\n", 3)
    return bool(last.strip(b"\0 \x1a") and before[1:]) and any(
        last.count(mark) < min(line.count(mark) for line in before[1:])
        for mark in (b",", b";", b"\t")
    )


def check_cells(n_cells: int, name: str) -> None:
    """Refuse a table that is too large, before it is built."""
    remedy = "Split the file, or keep only the stations and days that you need."
    limits.check_limit(n_cells, limits.MAX_TABLE_CELLS, f"cells in {name}", remedy)
    limits.check_memory(16 * n_cells, f"Reading {name}", remedy)
