"""Writing a table whole or not at all, with its text kept as text."""

import io
import tempfile
from contextlib import suppress
from datetime import datetime, time
from pathlib import Path

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.io.files import TABLE_FORMATS, PathLike, atomic_path, output_format
from stochroute.text import printable, spreadsheet_cell

_SHEET_ROWS = 1_048_575


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write `frame`, without its index, in the one of `TABLE_FORMATS` that `path` ends in.

    In CSV and TSV, text that a spreadsheet would run as a formula gets a leading apostrophe,
    which `read_table` takes off again.
    """
    ending = output_format(path, TABLE_FORMATS)
    frame = frame.copy(deep=False)
    frame.attrs = {}
    with atomic_path(path) as scratch:
        if ending == ".parquet":
            frame.to_parquet(scratch, index=False)
        elif ending == ".json":
            frame.to_json(scratch, orient="records", date_format="iso", double_precision=15)
        elif ending == ".xlsx":
            _write_workbook(frame, scratch)
        else:
            # With no name or time in it, the same table gives the same bytes.
            packing = {"method": "gzip", "mtime": 0, "filename": "", "compresslevel": 6}
            with scratch.open("wb") as stream:
                guard_formulas(frame).to_csv(
                    stream,
                    index=False,
                    sep="\t" if ending == ".tsv" else ",",
                    lineterminator="\n",
                    compression=packing if ending == ".csv.gz" else None,
                )


def guard_formulas(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy that is safe to open in a spreadsheet once written as CSV."""
    guarded = frame.rename(columns=_guard)
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "OU":
            codes, values = pd.factorize(column)
            guarded.isetitem(position, np.array([*map(_guard, values), None], dtype=object)[codes])
    return guarded


def _guard(value: object) -> object:
    if not isinstance(value, str):
        return value
    # Text that already looks guarded needs a guard of its own to read back unchanged.
    if value.startswith("'") and value.lstrip("'")[:1] in tuple("=+-@\t\r"):
        return "'" + value
    return spreadsheet_cell(value)


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    limits.check_limit(len(frame), _SHEET_ROWS, "rows in a sheet", "Write CSV or Parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("table")

    def cell(value: object) -> object:
        if isinstance(value, datetime | time) and value.tzinfo:
            value = value.isoformat()
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, printable(value))
        text.data_type = "s"
        return text

    packed = io.BytesIO()
    try:
        sheet.append([cell(label) for label in frame.columns])
        for row in frame.itertuples(index=False):
            sheet.append([cell(value) for value in row])
        book.save(packed)
    except Exception as error:
        # Left open, openpyxl's streams fail again when they are collected, and print tracebacks.
        for stream in ("_rows", "_writer"):
            with suppress(Exception):
                getattr(sheet, stream).close()
        # lxml, which openpyxl uses if it is there, has its own class for a failed write.
        if isinstance(error, OSError) or type(error).__name__ == "SerialisationError":
            raise OSError(f"the temporary folder {tempfile.gettempdir()} refused a sheet") from None
        raise
    path.write_bytes(packed.getvalue())
