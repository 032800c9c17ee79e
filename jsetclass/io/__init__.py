"""Files: tables as people save them, and saved models."""

from jsetclass.io.tables import Table, read_table
from jsetclass.storage._files import load, save

__all__ = ["Table", "load", "read_table", "save"]
