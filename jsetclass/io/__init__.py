"""Files: tables as people save them, and saved models."""

from jsetclass.io._storage import load, save
from jsetclass.io._table import Table, read_table

__all__ = ["Table", "load", "read_table", "save"]
