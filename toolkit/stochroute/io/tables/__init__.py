"""The one reader and the one writer of tables: readings, stations, trips and results."""

from stochroute.io.files import TABLE_FORMATS
from stochroute.io.tables.read import TableLike, read_table
from stochroute.io.tables.table import Table, header_key
from stochroute.io.tables.write import write_table

__all__ = ["TABLE_FORMATS", "Table", "TableLike", "header_key", "read_table", "write_table"]
