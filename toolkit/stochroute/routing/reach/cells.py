"""The cells of a matrix, and the files that they are written to."""

import gzip
import io
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from stochroute.arrays import Floats
from stochroute.io.files import TABLE_FORMATS, PathLike, atomic_path, output_format
from stochroute.io.tables.write import guard_formulas, write_table

FORMATS = (*TABLE_FORMATS, ".omx")
MEASURES = ("length_m", "mean_s", "p10_s", "p50_s", "p90_s")
NO_ROUTE = "No legal route leads from the origin to the destination."
_BLOCK_CELLS = 250_000


class Cells(NamedTuple):
    """Some origins against all destinations. An error is "" where a place lies on the network."""

    from_ids: np.ndarray
    to_ids: np.ndarray
    values: Floats  # (measures, origins, destinations); NaN without a route
    from_errors: np.ndarray
    to_errors: np.ndarray
    no_route: str = NO_ROUTE
    measures: tuple[str, ...] = MEASURES

    def of(self, origins: slice) -> "Cells":
        """Some of the origins."""
        ids, errors = self.from_ids[origins], self.from_errors[origins]
        return self._replace(values=self.values[:, origins], from_ids=ids, from_errors=errors)

    def blocks(self) -> Iterator["Cells"]:
        """All origins, in parts that are small enough to write."""
        step = 1 + _BLOCK_CELLS // len(self.to_ids)
        return (self.of(slice(first, first + step)) for first in range(0, len(self.from_ids), step))

    def table(self) -> pd.DataFrame:
        """One row for each pair. Text is categorical, since it repeats so often."""
        origins, destinations = self.values.shape[1:]
        row, column = np.indices((origins, destinations), np.int32).reshape(2, -1)
        code, errors = pd.factorize(
            np.concatenate([["", self.no_route], self.from_errors, self.to_errors])
        )
        of_origin, of_destination = np.split(code[2:].astype(np.int32), [origins])
        error = np.where(of_origin[:, None] > 0, of_origin[:, None], of_destination).ravel()
        error[(error == 0) & np.isnan(self.values[0]).ravel()] = 1

        def repeated(ids: np.ndarray, index: np.ndarray) -> np.ndarray | pd.Categorical:
            return ids[index] if ids.dtype.kind in "iu" else pd.Categorical.from_codes(index, ids)

        columns = {"from_id": repeated(self.from_ids, row), "to_id": repeated(self.to_ids, column)}
        columns |= dict(zip(self.measures, self.values.reshape(len(self.values), -1), strict=True))
        return pd.DataFrame(
            columns | {"error": pd.Categorical.from_codes(error, errors)}, copy=False
        )


def write_cells(whole: Cells, blocks: Iterable[Cells], path: PathLike) -> None:
    """Write `blocks` as they come where the format allows, and else `whole` after the last."""
    ending = output_format(path, FORMATS)
    if ending in (".xlsx", ".json", ".omx"):
        for _ in blocks:
            pass
        _write_omx(whole, path) if ending == ".omx" else write_table(_rounded(whole), path)
        return
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if ending == ".parquet":
            schema = _arrow(whole.of(slice(0, 0))).schema
            repeating = [name for name in schema.names if name not in whole.measures]
            with pyarrow.parquet.ParquetWriter(file, schema, use_dictionary=repeating) as writer:
                _write_meanwhile(lambda _, own: writer.write(_arrow(own).cast(schema)), blocks)
            return
        # With no name or time in it, the same table gives the same bytes.
        with gzip.GzipFile("", "wb", 4, file, 0) if ending == ".csv.gz" else file as stream:

            def write(number: int, block: Cells) -> None:
                options = pyarrow.csv.WriteOptions(
                    include_header=not number, delimiter="\t" if ending == ".tsv" else ","
                )
                pyarrow.csv.write_csv(_arrow(_guarded(block)), stream, options)

            _write_meanwhile(write, blocks)


def _write_meanwhile(write: Callable[[int, Cells], None], blocks: Iterable[Cells]) -> None:
    """Write each block while the next one is computed."""
    with ThreadPoolExecutor(1) as writer:
        written = writer.submit(lambda: None)
        for number, block in enumerate(blocks):
            written.result()
            written = writer.submit(write, number, block)
        written.result()


def _rounded(cells: Cells) -> pd.DataFrame:
    table = cells.table()
    texts = table.select_dtypes("category").columns
    return table.astype(dict.fromkeys(cells.measures, float) | dict.fromkeys(texts, object)).round(
        1
    )


def _guarded(cells: Cells) -> Cells:
    ids = {
        n: guard_formulas(pd.DataFrame({n: getattr(cells, n)}))[n] for n in ("from_ids", "to_ids")
    }
    return cells._replace(**{name: column.to_numpy() for name, column in ids.items()})


def _arrow(cells: Cells) -> pa.Table:
    table = pa.Table.from_pandas(cells.table(), preserve_index=False).replace_schema_metadata()
    plain = (
        f.with_type(pa.string()) if pa.types.is_dictionary(f.type) else f for f in table.schema
    )
    return table.cast(pa.schema(plain))


def _write_omx(cells: Cells, path: PathLike) -> None:
    """Open Matrix 0.2: an HDF5 file with one chunked array for each measure."""
    import h5py

    # HDF5 crashes the process if a disk fills under it, so it writes to memory.
    packed = io.BytesIO()
    with h5py.File(packed, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_(b"0.2")
        file.attrs["SHAPE"] = np.array(cells.values.shape[1:], np.int32)
        for name, values in zip(cells.measures, cells.values, strict=True):
            packing = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
            matrix = file.create_dataset(f"data/{name}", data=values, track_times=False, **packing)
            matrix.attrs["CLASS"] = np.bytes_(b"CARRAY")  # PyTables lists no others
        for name, ids in (("from_id", cells.from_ids), ("to_id", cells.to_ids)):
            texts = [str(one) for one in ids]
            numbers = all(t.isascii() and t.isdecimal() and str(int(t[:9])) == t for t in texts)
            lookup = np.array(texts, np.int32) if numbers else np.array([t.encode() for t in texts])
            file.create_dataset(f"lookup/{name}", data=lookup, track_times=False)
    with atomic_path(path) as scratch:
        scratch.write_bytes(packed.getbuffer())
