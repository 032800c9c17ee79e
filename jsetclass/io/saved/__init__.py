"""Saved models, as files and as pickles."""

from jsetclass.io.saved._files import MODEL_FILE, load, save
from jsetclass.io.saved._format1 import OLD_PATHS
from jsetclass.io.saved._pickles import pickle_state, restore_pickled

__all__ = ["MODEL_FILE", "OLD_PATHS", "load", "pickle_state", "restore_pickled", "save"]
