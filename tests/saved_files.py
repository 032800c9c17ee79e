"""Reading a saved file by the manual's page on its format, with none of the package's code."""

import json
import tempfile
import zipfile

import numpy as np

import jsetclass as jsc


def document(path):
    with zipfile.ZipFile(path) as archive:

        def decoded(entry):
            match entry:
                case {"$array": number}:
                    return np.load(archive.open(f"{number}.npy"))
                case {"$tuple": items} | {"$set": items} | {"$objects": items}:
                    return items
                case {"$mapping": pairs}:
                    return dict(pairs)
                case {"$float": text}:
                    return float(text)
            return entry

        return json.loads(archive.read("model.json"), object_hook=decoded)


def saved(estimator):
    with tempfile.TemporaryDirectory() as folder:
        return document(jsc.save(estimator, folder))


def named(entry, name):
    """The first value that has this name, at any depth."""
    if not isinstance(entry, dict):
        return None
    found = (entry.get(name), *(named(own, name) for own in entry.values()))
    return next((own for own in found if own is not None), None)
