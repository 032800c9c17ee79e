"""Tables as people save them."""

from jsetclass.io.tables._cells import tidy
from jsetclass.io.tables._columns import (
    as_categories,
    is_numeric,
    pick_traits,
    probability_columns,
    refuse_footer,
)
from jsetclass.io.tables._csv_output import as_text, csv_text, from_text, write_csv
from jsetclass.io.tables._table import Table, read_table

__all__ = [
    "Table",
    "as_categories",
    "as_text",
    "csv_text",
    "from_text",
    "is_numeric",
    "pick_traits",
    "probability_columns",
    "read_table",
    "refuse_footer",
    "tidy",
    "write_csv",
]
