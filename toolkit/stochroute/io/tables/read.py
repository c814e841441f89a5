"""Reading a table from a file of any accepted kind, or from a DataFrame."""

import codecs
import csv
import io
import json
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.errors import InputError, refusing
from stochroute.io.features import is_gis_file, read_layers
from stochroute.io.files import PathLike, existing_file, open_decompressed
from stochroute.io.tables.table import (
    HEAD_ROWS,
    IsKnown,
    Table,
    cell_text,
    find_header,
    header_key,
    is_unit_row,
    n_known,
    unguard,
    with_units,
)

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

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

TableLike: TypeAlias = PathLike | pd.DataFrame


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


def _refusing_damage(name: str, kind: str) -> AbstractContextManager[None]:
    return refusing(f"{name} is not a readable {kind}", "Export it again.")


def _check_unpacked(size: int, name: str) -> None:
    remedy = "Cut the file down to what you need."
    limits.check_limit(size, limits.MAX_TABLE_BYTES, f"unpacked bytes in {name}", remedy)


def unzip(data: bytes, name: str) -> bytes | None:
    """The one file in a zip archive, or None if the archive is a workbook."""
    with _refusing_damage(name, "xlsx or zip file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()), name)
        members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
        if "[Content_Types].xml" in members:
            return None
        if len(members) != 1:
            raise InputError(f"{name} holds {len(members)} files. Give one CSV or xlsx table.")
        return archive.read(members[0])


def read_sheets(data: bytes, name: str) -> dict[str, pd.DataFrame]:
    """Every visible sheet that is not empty, as a grid of text."""
    import openpyxl

    sheets = {}
    with _refusing_damage(name, "xlsx file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            if sheet.sheet_state == "visible" and any(map(any, rows := _sheet_rows(sheet, name))):
                grid = pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object)
                sheets[sheet.title] = grid.where(grid.notna(), "")
    return sheets


def _sheet_rows(sheet: "Worksheet", name: str) -> list[list[str]]:
    sheet.reset_dimensions()  # exporters often state a wrong size
    rows: list[list[str]] = []
    width = 1
    for row in sheet.iter_rows():
        rows.append([_shown(cell) for cell in row])
        width = max(width, len(row))
        check_cells(len(rows) * width, name)
    return rows


def _shown(cell: "Cell") -> str:
    if cell.data_type == "n" and cell.value is not None and (style := cell.number_format):
        if style.endswith("0%"):
            return f"{cell.value * 100:.12g}%"
        if not style.strip("0"):
            return cell_text(cell.value).zfill(len(style))
    if cell.data_type == "d":
        return str(cell.value)
    return cell_text(cell.value)


def read_json(data: bytes, name: str) -> pd.DataFrame:
    """A list of records: alone, as the one list in an object, or with a record on each line."""
    with _refusing_damage(name, "list of JSON records"):
        lines = data.strip().splitlines()
        by_line = len(lines) > 1 and all(line.rstrip().endswith(b"}") for line in lines[:2])
        by_line &= not lines[0].lstrip(b"\xef\xbb\xbf").startswith(b"[")
        records = [json.loads(line) for line in lines if line] if by_line else json.loads(data)
        if isinstance(records, dict):
            (records,) = (v for v in records.values() if isinstance(v, list) and v)
        check_cells(len(records) * len(set().union(*records)), name)
        return pd.DataFrame(records, dtype=object)


def read_parquet(data: bytes, name: str) -> pd.DataFrame:
    """The table with its stored types."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    with _refusing_damage(name, "Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        limits.check_limit(meta.num_rows, limits.MAX_TABLE_ROWS, f"rows in {name}", "Split it.")
        check_cells(meta.num_rows * meta.num_columns, name)
        groups = map(meta.row_group, range(meta.num_row_groups))
        _check_unpacked(sum(group.total_byte_size for group in groups), name)
        frame = file.read().to_pandas()
        if geo := json.loads((meta.metadata or {}).get(b"geo", "{}")):
            frame.attrs["crs"] = geo["columns"][geo["primary_column"]].get("crs", "EPSG:4326")
        return frame


def read_table(
    source: TableLike | Table,
    what: str = "table",
    *,
    known: Collection[str] | IsKnown = (),
    encoding: str | None = None,
    decimal: str | None = None,
    keep_overlong: bool = False,
) -> Table:
    """Read delimited text (also compressed), xlsx, Parquet, JSON, a GIS layer or a DataFrame.

    Parameters
    ----------
    source
        A path or a DataFrame; a `Table` is passed on. The kind of a file is told from its content.
    what
        The table's role in messages, such as "trips file".
    known
        Column names to expect, or a test of one. They tell the header from title rows.
    encoding, decimal
        The text encoding and the decimal mark, for files that leave them open.
    keep_overlong
        Mark rows with more cells than the header in `Table.overlong`, and do not refuse them.

    Returns
    -------
    Table
        Without empty rows and repeats of the header. It may have no rows.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, "The DataFrame", "DataFrame")
        return replace(table, decimal=decimal, guarded=True)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"The {what} must be a path or a DataFrame, not {type(source).__name__}.")
    path = existing_file(source, what)
    if is_gis_file(path):
        if len(layers := read_layers(path)) != 1:
            raise InputError(f"{path} has {len(layers)} layers. Save one in a file alone.")
        (layer,) = layers.values()
        return replace(_from_frame(layer, str(path), "GIS layer"), decimal=decimal)
    with open_decompressed(path, limit=limits.MAX_TABLE_BYTES) as stream:
        data = stream.read()
    table = _from_bytes(data, str(path), known if callable(known) else _among(known), encoding)
    if not keep_overlong and table.overlong is not None and table.overlong.any():
        raise InputError(
            f"{path}, row {table.cells.index[table.overlong.argmax()]} has more cells than the "
            "header. Put quotation marks around cells that hold the separator, or name the column."
        )
    return replace(table, decimal=decimal)


def _among(names: Collection[str]) -> IsKnown:
    keys = set(map(header_key, names))
    return lambda header: header_key(header) in keys


def _from_bytes(data: bytes, name: str, is_known: IsKnown, encoding: str | None) -> Table:
    if data.startswith(b"PK\x03\x04"):
        if (member := unzip(data, name)) is None:
            return _from_workbook(data, name, is_known)
        data = member
    if data.startswith(b"PAR1"):
        return _from_frame(read_parquet(data, name), name, "Parquet")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if re.match(rb'(\xef\xbb\xbf)?\s*(\[\s*\{|\{\s*")', data[:100]):
        return _from_frame(read_json(data, name), name, "JSON records")
    grid, form = read_delimited(data, name, is_known, encoding)
    table = _from_grid(grid, name, form, is_known)
    headers = tuple(map(unguard, table.headers))
    return replace(table, headers=headers, guarded=True, ends_mid_row=ends_mid_row(data))


def _from_frame(frame: pd.DataFrame, name: str, form: str) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if levels := [level for level in frame.index.names if level and level not in frame.columns]:
        frame = frame.reset_index(levels)
    headers = tuple(
        " ".join(map(cell_text, label)).strip() if isinstance(label, tuple) else cell_text(label)
        for label in frame.columns
    )
    cells = pd.DataFrame(frame).set_axis(range(1, len(frame) + 1))
    filled = cells.notna().any(axis=1)
    crs = getattr(frame, "crs", None) if hasattr(type(frame), "crs") else frame.attrs.get("crs")
    return Table(name, headers, cells if filled.all() else cells[filled], form, crs=crs)


def _from_workbook(data: bytes, name: str, is_known: IsKnown) -> Table:
    sheets = [
        _from_grid(grid, name, f"xlsx, sheet {title!r}", is_known)
        for title, grid in read_sheets(data, name).items()
    ]
    if not sheets:
        raise InputError(f"{name} has no filled sheet. Export it again.")
    best = max(sheets, key=lambda sheet: n_known(sheet.headers, is_known))
    others = [sheet for sheet in sheets if sheet is not best]
    if any(sheet.keys == best.keys and len(sheet) for sheet in others):
        raise InputError(f"{name} has several sheets with the same columns. Save each as a file.")
    notes = [tuple(row) for sheet in others for row in sheet.cells.head(HEAD_ROWS).to_numpy()]
    return replace(best, titles=(*best.titles, *notes))


def _from_grid(grid: pd.DataFrame, name: str, form: str, is_known: IsKnown) -> Table:
    head = [tuple(map(cell_text, row)) for row in grid.head(HEAD_ROWS).to_numpy()]
    header, start = find_header(head, is_known)
    headers = ("",) * grid.shape[1] if header is None else head[header]
    units: tuple[str, ...] = ()
    if header is not None and start < len(head) - 1 and is_unit_row(head[start]):
        (headers, units), start = with_units(headers, head[start], is_known), start + 1
    body = grid.iloc[start:]
    cells = body.to_numpy()
    filled = cells != ""
    keep = filled.any(axis=1)
    # Files that were joined end to end repeat their header, and their units.
    for written in () if header is None else grid.iloc[header:start].to_numpy():
        suspects = np.flatnonzero(cells[:, 0] == written[0])
        keep[suspects[(cells[suspects] == written).all(axis=1)]] = False
    width = max((i + 1 for i, text in enumerate(headers) if text), default=len(headers))
    return Table(
        name,
        headers[:width],
        body.iloc[keep, :width],
        form,
        titles=tuple(row for row in head[: start if header is None else header] if any(row)),
        units=units[:width],
        overlong=filled[keep, width:].any(axis=1),
    )
