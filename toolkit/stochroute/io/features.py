"""GIS files as GeoDataFrames, and back: GeoJSON, shapefiles, GeoPackages and FlatGeobuf."""

import json
import re
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from stochroute import limits
from stochroute.errors import InputError, refusing
from stochroute.io.files import PathLike, atomic_path, open_decompressed, output_format, write_text

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# GDAL gets only files that begin like these, since others of its formats can name any address.
_SIGNATURES = (b"\0\0\x27\x0a", b"SQLite format 3\0", b"fgb\x03")
_GEOJSON = re.compile(rb'"(FeatureCollection|features)"')
_SNIFFED_BYTES = 1 << 16
_REMEDY = "Export it again, and keep a shapefile's .shx, .dbf and .prj files beside it."

GEO_FORMATS = (".geojson", ".gpkg")


def is_gis_file(path: Path) -> bool:
    """Whether a file is GeoJSON, a shapefile (also zipped), a GeoPackage or FlatGeobuf."""
    with path.open("rb") as stream:
        head = stream.read(16)
    if head.startswith(b"PK"):
        return bool(_zipped_shapefiles(path))
    return head.startswith(_SIGNATURES) or _is_geojson(path)


def read_layers(path: Path) -> dict[str, "GeoDataFrame"]:
    """The layers with geometries of a GeoParquet file, or of one that `is_gis_file`."""
    import geopandas
    import pyarrow.parquet
    import pyogrio

    size, remedy = path.stat().st_size, "Cut it down to the area that you need."
    limits.check_limit(size, limits.MAX_TABLE_BYTES, f"bytes in {path}", remedy)
    with path.open("rb") as stream:
        head = stream.read(4)
    with refusing(f"{path} is not a readable GIS file", _REMEDY), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about field types and measures, which are not used
        if head == b"PAR1":
            rows = pyarrow.parquet.read_metadata(path).num_rows
            limits.check_limit(rows, limits.MAX_TABLE_ROWS, f"rows in {path}", remedy)
            return {path.stem: geopandas.read_parquet(path)}
        if head.startswith(b"PK"):
            return {
                Path(name).stem: geopandas.read_file(f"/vsizip/{{{path.resolve()}}}/{name}")
                for name in _zipped_shapefiles(path)
            }
        if _is_geojson(path):
            return {path.stem: _read_geojson(path)}
        layers = (name for name, kind in pyogrio.list_layers(path.resolve()) if kind)
        return {name: geopandas.read_file(path.resolve(), layer=name) for name in layers}


def _zipped_shapefiles(path: Path) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            names = [name for name in archive.namelist() if name.lower().endswith(".shp")]
            names = [name for name in names if archive.open(name).read(4) == _SIGNATURES[0]]
    except (zipfile.BadZipFile, RuntimeError, OSError, ValueError):
        return []
    if names:
        limits.check_limit(size, limits.MAX_TABLE_BYTES, f"unpacked bytes in {path}", _REMEDY)
    return names


def _is_geojson(path: Path) -> bool:
    with open_decompressed(path) as stream:
        start = stream.read(_SNIFFED_BYTES).replace(b"\0", b"")
    start = start.lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    return start.startswith(b"{") and bool(_GEOJSON.search(start)) and b'"elements"' not in start


def _read_geojson(path: Path) -> "GeoDataFrame":
    import geopandas

    with open_decompressed(path, limit=limits.MAX_TABLE_BYTES) as stream:
        content = stream.read()
    limits.check_memory(10 * len(content), f"Reading {path}", "Save it as a GeoPackage.")
    try:
        document = json.loads(content)
    except UnicodeDecodeError:
        raise InputError(f"{path} is not in UTF-8, as GeoJSON must be. Save it so.") from None
    # Files from before RFC 7946 may name a CRS.
    crs = (document.get("crs") or {}).get("properties", {}).get("name", "EPSG:4326")
    features = [
        {"geometry": one.get("geometry"), "properties": _id_of(one) | (one.get("properties") or {})}
        for one in document["features"]
    ]
    if not features:
        raise InputError(f"{path} is GeoJSON with no features. Export it again.")
    return geopandas.GeoDataFrame.from_features(features, crs=crs)


def _id_of(feature: dict[str, object]) -> dict[str, object]:
    return {"id": feature["id"]} if "id" in feature else {}


def write_geotable(frame: "GeoDataFrame", path: PathLike, layer: str | None = None) -> None:
    """GeoJSON or a GeoPackage, by the extension. A GeoPackage cannot hold lists."""
    from pyogrio.errors import DataLayerError, DataSourceError

    if output_format(path, GEO_FORMATS) == ".geojson":
        write_text(path, json.dumps(frame.to_geo_dict(drop_id=True), default=str))
        return
    with atomic_path(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        try:
            frame.to_file(scratch, layer=layer or "rows", driver="GPKG", engine="pyogrio")
        except (DataLayerError, DataSourceError) as error:
            raise InputError(f"Cannot write {path}: {error}. Check the free space.") from None
