"""Excel workbooks, Parquet and JSON files, and zip archives."""

import io
import json
import warnings
import zipfile
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import pandas as pd

from stochroute import limits
from stochroute.errors import InputError, refusing
from stochroute.io.tables.delimited import check_cells
from stochroute.io.tables.table import cell_text

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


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
