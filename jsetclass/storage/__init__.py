"""Saved models. Nothing outside this folder knows of a file's layout, or of an earlier format.

An estimator or a model is written as a *document*: nested dicts, whose leaves are arrays, plain
values and whatever the user gave as a setting. ``_estimator`` and ``_model`` lay it out, a file
holds it as ``_archive`` says, and a pickle holds it as it is. ``migrations`` brings an earlier
format's document up to date before anything is built from it.

docs/reference/saved-format.md has each name.
"""
