"""Writing a table that has geometries, whole or not at all."""

import json
import warnings
from typing import TYPE_CHECKING

from stochroute.errors import InputError
from stochroute.io.files import PathLike, atomic_path, output_format, write_text

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

GEO_FORMATS = (".geojson", ".gpkg")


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
