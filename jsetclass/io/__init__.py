"""Files: tables as people save them, and saved models."""

from jsetclass.io._writing import refuse_existing as refuse_existing, replacing as replacing
from jsetclass.io.saved import (
    MODEL_FILE as MODEL_FILE,
    OLD_PATHS as OLD_PATHS,
    load,
    pickle_state as pickle_state,
    restore_pickled as restore_pickled,
    save,
)
from jsetclass.io.tables import (
    Table,
    as_categories as as_categories,
    as_text as as_text,
    csv_text as csv_text,
    from_text as from_text,
    is_numeric as is_numeric,
    pick_traits as pick_traits,
    probability_columns as probability_columns,
    read_table,
    refuse_footer as refuse_footer,
    tidy as tidy,
    write_csv as write_csv,
)

__all__ = ["Table", "load", "read_table", "save"]
