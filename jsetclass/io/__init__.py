"""Files: tables as people save them, and saved models."""

from jsetclass.io._writing import (
    all_or_none as all_or_none,
    discard as discard,
    no_wider_than as no_wider_than,
    refuse_existing as refuse_existing,
    replacing as replacing,
)
from jsetclass.io.saved import MODEL_FILE as MODEL_FILE, load, save
from jsetclass.io.tables import (
    Table,
    as_categorical_trait as as_categorical_trait,
    as_categories as as_categories,
    as_ranks as as_ranks,
    as_text as as_text,
    check_name as check_name,
    csv_text as csv_text,
    folded as folded,
    from_text as from_text,
    holds_text as holds_text,
    identifier as identifier,
    is_numeric as is_numeric,
    label_warnings as label_warnings,
    pick_categorical_traits as pick_categorical_traits,
    pick_traits as pick_traits,
    probability_columns as probability_columns,
    raise_all as raise_all,
    read_table,
    refuse_doubtful_labels as refuse_doubtful_labels,
    refuse_doubtful_zeros as refuse_doubtful_zeros,
    slips_of_case as slips_of_case,
    tidy as tidy,
    total_lines as total_lines,
    unlabelled_lines as unlabelled_lines,
    unnumbered as unnumbered,
    write_csv as write_csv,
    write_table as write_table,
)

__all__ = ["Table", "load", "read_table", "save"]
