"""Tables as people save them."""

from jsetclass._text.cells import folded, tidy
from jsetclass.io.tables._columns import (
    as_categorical_trait,
    as_categories,
    as_ranks,
    is_numeric,
    probability_columns,
)
from jsetclass.io.tables._csv_output import as_text, csv_text, from_text, write_csv
from jsetclass.io.tables._headers import unnumbered
from jsetclass.io.tables._output import check_name, write_table
from jsetclass.io.tables._reading import read_table
from jsetclass.io.tables._rows import (
    identifier,
    label_warnings,
    refuse_doubtful_labels,
    refuse_doubtful_zeros,
    slips_of_case,
    total_lines,
    unlabelled_lines,
)
from jsetclass.io.tables._table import Table, raise_all
from jsetclass.io.tables._traits import holds_text, pick_categorical_traits, pick_traits

__all__ = [
    "Table",
    "as_categorical_trait",
    "as_categories",
    "as_ranks",
    "as_text",
    "check_name",
    "csv_text",
    "folded",
    "from_text",
    "holds_text",
    "identifier",
    "is_numeric",
    "label_warnings",
    "pick_categorical_traits",
    "pick_traits",
    "probability_columns",
    "raise_all",
    "read_table",
    "refuse_doubtful_labels",
    "refuse_doubtful_zeros",
    "slips_of_case",
    "tidy",
    "total_lines",
    "unlabelled_lines",
    "unnumbered",
    "write_csv",
    "write_table",
]
