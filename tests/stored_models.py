"""Stored models whose every part answers, and the new rows that show it. All rows are simulated.

The models of ``stored_cases`` try each setting, and are too small for their draws to be used.
``python tests/stored_models.py FORMAT`` writes these with the jsetclass that is installed. Do that
once for a format, with the commit that releases it, and never again.
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import jsetclass as jsc

STORED = Path(__file__).parent / "stored"
NAMES = np.array(["garden", "marsh", "reed"])
BLOCKS = {"garden": "Sylvia", "marsh": "Acrocephalus", "reed": "Acrocephalus"}
TRAITS = ["wing", "bill", "tail"]
CATEGORIES = ["legs", "song"]


def birds(seed, n, is_odd=False):
    """Odd ones are skewed, and have two humps and a sharp edge, so no one density suits them."""
    # The legacy generator's stream is frozen, so these rows are the same under every NumPy.
    rng = np.random.RandomState(seed)
    y = np.arange(n) % 3
    day, young = rng.randint(1, 30, n), rng.rand(n) < 0.4
    noise = rng.standard_t(6, (n, 3)) @ np.array([[1.2, 0.5, 0.3], [0, 1, -0.4], [0, 0, 0.8]])
    values = np.array([[19, 10, 7], [17, 11, 8], [16, 12, 7]])[y] + noise * (1 + young[:, None] / 2)
    values[:, 0] += day / 15
    if is_odd:
        values[:, 0] += np.where(y == 1, rng.choice([-4, 4], n), 0)
        values[:, 1] = np.exp(values[:, 1] / 5)
        values[:, 2] = np.where(y == 2, 7 + rng.rand(n) / 2, values[:, 2])
    legs = (y + rng.choice(3, n, p=[0.6, 0.3, 0.1])) % 3
    song = (rng.rand(n) < 0.15) ^ (legs == 0) ^ (y == 0)
    rows = pd.DataFrame(values.round(2), columns=TRAITS).assign(
        day=day,
        age=np.where(young, "young", "adult"),
        legs=np.array(["brown", "grey", "pink"])[legs],
        song=np.where(song, "fast", "slow"),
    )
    return rows, NAMES[y]


def with_missing(rows):
    """A tenth of the cells are empty, and no garden warbler has a tail."""
    empty = np.random.RandomState(0).rand(len(rows), 3) < 0.1
    empty[::3, 2] = True
    return rows.assign(**rows[TRAITS].mask(empty))


def with_censored(rows):
    bill = rows["bill"].astype(object).mask(rows["bill"] < 10, "<10")
    return rows.assign(bill=bill, wing=rows["wing"].astype(object).mask(rows["wing"] > 20, ">20"))


def tempered_counts(x):
    mean = numpyro.sample("mean", dist.LogNormal(2.5, 1).expand([x.shape[1]]).to_event(1))
    shape = numpyro.sample("shape", dist.LogNormal(4, 1))
    with numpyro.handlers.scale(scale=0.8):
        numpyro.sample("x", dist.NegativeBinomial2(mean, shape), obs=x)


class Labelled(jsc.BayesSetClassifier):
    """A user's subclass, which takes few of the arguments."""

    def __init__(self, blocks=None, delta=0.2, eps=0.5, label="mine"):
        super().__init__(blocks, inference="exact", delta=delta, eps=eps, progress=False)
        self.label = label


def fitted(columns=TRAITS, n=120, change=None, is_odd=False, **settings):
    rows, y = birds(0, n, is_odd)
    settings = {"delta": 0.1, "outlier_level": 0.001, "progress": False} | settings
    rows = change(rows) if change else rows
    return jsc.BayesSetClassifier(BLOCKS, **settings).fit(rows[columns], y)


def counted(rows):
    return rows.assign(**rows[TRAITS].round().abs())


BY_DAY = {"columns": [*TRAITS, "day"], "covariates": "day"}
BY_AGE = {"columns": [*TRAITS, "age"], "covariance_by": "age"}
MIXED = [*TRAITS, *CATEGORIES]
DRAWS = {"chains": 2, "draws": 500}
FEWER = {"chains": 2, "draws": 130}  # since each imputation is stored
ODD = {"family": "auto", "is_odd": True, "n": 240}

# Each model with the formats in which it is stored. Format 2 has those that differ from format 3's.
MODELS = {
    "draws": ((1, 2, 3, 4), lambda: fitted(**BY_DAY, **DRAWS)),
    "student": ((1, 3, 4), lambda: fitted(family="student", **BY_DAY, **FEWER)),
    "missing": ((1, 2, 3, 4), lambda: fitted(change=with_missing, **FEWER)),
    "numpyro": ((1, 3, 4), lambda: fitted(change=counted, family=tempered_counts, **DRAWS)),
    "subclass": (
        (1, 2, 3, 4),
        lambda: Labelled(BLOCKS).fit(birds(0, 60)[0][TRAITS], birds(0, 60)[1]),
    ),
    "censored": ((3, 4), lambda: fitted(change=with_censored, inference="gibbs", **FEWER)),
    "levels": ((3, 4), lambda: fitted(n=240, **BY_AGE, **DRAWS)),
    "ensemble": ((2, 3, 4), lambda: fitted(**ODD)),
    "ensemble-missing": ((2, 3, 4), lambda: fitted(change=with_missing, **BY_DAY, **ODD)),
    "ensemble-categories": ((3, 4), lambda: fitted(MIXED, **ODD)),
    "categories": ((3, 4), lambda: fitted(MIXED, **DRAWS)),
    "only-categories": ((3, 4), lambda: fitted(CATEGORIES)),
}


def new_rows(name, number):
    """Each kind of row that the model took in that format."""
    rows = birds(1, 12, is_odd="ensemble" in name)[0]
    far = rows.assign(**rows[TRAITS] * np.tile([[10, 1, 1], [1, 2, 1], [1.4, 0.6, 1.4]], (4, 1)))
    if name == "numpyro":
        return {"complete": counted(rows), "far": counted(far)}
    kinds = {"complete": rows, "far": far}
    if name != "subclass":
        empty = np.arange(1, 13)[:, None] % 8 >> np.arange(3) & 1 > 0
        kinds["missing"] = rows.assign(
            **rows[TRAITS].mask(empty), legs=rows["legs"].mask(rows.index < 4)
        )
        if number > (2 if "ensemble" in name else 1):
            kinds["censored"] = with_censored(rows)
    return kinds


def answers(clf, name, number):
    """What a stored model must go on saying. The last step retunes it."""
    found = {"loo_proba": clf.loo_proba_, "loo_sets": clf.loo_sets_, "loo_status": clf.loo_status_}
    methods = ["proba", "set", "b", "p_values", "status", "outlier_p_values"]
    if number > 1:
        methods.append("proba_error")
        found["loo_proba_error"] = clf.loo_proba_error_
    if clf.model_.health:
        found |= {f"mean {key}": x.mean(axis=(0, 1)) for key, x in clf.model_.draws().items()}
    kinds = new_rows(name, number)
    for kind, rows in kinds.items():
        found |= {f"{what} of {kind}": getattr(clf, f"predict_{what}")(rows) for what in methods}
    clf.retune(delta=0.3, eps=2)
    found |= {f"retuned set of {kind}": clf.predict_set(rows) for kind, rows in kinds.items()}
    return {key: np.asarray(value).tolist() for key, value in found.items()}


def files(number):
    """From format 2 on a pickle holds the same document as a file, so one of the two will do."""
    for name in (name for name, (formats, _) in MODELS.items() if number in formats):
        kinds = ["jsetclass"] * (name != "subclass")
        kinds += ["pickle"] * (name == "subclass" or number == 1)
        yield from (STORED / f"format{number}/models/{name}.{kind}" for kind in kinds)


def write(number):
    folder = STORED / f"format{number}/models"
    folder.mkdir()
    lines = []
    for name in dict.fromkeys(path.stem for path in files(number)):
        clf = MODELS[name][1]()
        for path in (path for path in files(number) if path.stem == name):
            if path.suffix == ".pickle":
                path.write_bytes(pickle.dumps(clf))
            else:
                jsc.save(clf, path)
        found = json.dumps(answers(clf, name, number))
        short = json.loads(found, parse_float=lambda text: float(f"{float(text):.8g}"))
        lines.append(f"{json.dumps(name)}: {json.dumps(short, separators=(',', ':'))}")
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    if number > 1:
        cells = np.zeros((1, 1))
        # Without pandas objects, which another release of pandas need not open.
        answer = jsc.estimators.Identification(("reed",), None, False, None, None, None, None)
        (folder / "results.pickle").write_bytes(
            pickle.dumps([jsc.models.Bounds(cells, cells + 1), answer])
        )


if __name__ == "__main__":
    import stored_models  # under its own name, by which pickles find its function and class

    warnings.simplefilter("ignore")
    stored_models.write(int(sys.argv[1]))
