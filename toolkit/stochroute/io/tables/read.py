"""Reading a table from a file of any accepted kind, or from a DataFrame."""

import os
import re
from collections.abc import Collection
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.errors import InputError
from stochroute.io.features import is_gis_file, read_layers
from stochroute.io.files import PathLike, existing_file, open_decompressed
from stochroute.io.tables.binary import read_json, read_parquet, read_sheets, unzip
from stochroute.io.tables.delimited import ends_mid_row, read_delimited
from stochroute.io.tables.headers import (
    HEAD_ROWS,
    IsKnown,
    find_header,
    header_key,
    is_unit_row,
    n_known,
    with_units,
)
from stochroute.io.tables.table import Table, cell_text, unguard

TableLike: TypeAlias = PathLike | pd.DataFrame


def read_table(
    source: TableLike,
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
        A path or a DataFrame. The kind of a file is told from its content.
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
