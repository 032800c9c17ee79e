"""Saved models as files."""

from jsetclass.io.saved._files import MODEL_FILE, load, save

__all__ = ["MODEL_FILE", "load", "save"]
