"""Seeded answers of every family and inference, for holding a change against an earlier commit.

``scripts/compare_answers COMMIT`` runs this under both. No record is kept in the repository, since
chains amplify rounding, and so repeat their draws only on one processor and release of JAX.
It uses only released names, and all rows are simulated.
"""

import argparse
import pickle
import warnings
from pathlib import Path

import jax
import numpy as np
import stored_cases as birds

import jsetclass as jsc

X, Y = birds.birds(3, 120)
NEW = birds.birds(4, 24)[0]
ANIMALS = np.arange(120) % 30
SHORT = {"chains": 2, "draws": 500}


def complete(rows):
    return rows[birds.TRAITS].assign(tail=rows["wing"] / 2 + rows["day"] / 8)


def with_missing(rows):
    rows = complete(rows)
    return rows.mask(np.arange(rows.size).reshape(rows.shape) % 13 == 0)


def with_far_values(rows):
    rows = with_missing(rows)
    rows.iloc[1, 1] *= 10
    return rows


def with_a_trait_lacking(rows):
    """The first class never has a tail among the fitted rows, but the new rows all do."""
    rows = complete(rows)
    return rows.assign(tail=rows["tail"].mask(Y[0] == Y)) if len(rows) == len(Y) else rows


def with_age(table):
    return lambda rows: table(rows).assign(age=rows["age"])


def rounded(rows):
    return rows[birds.TRAITS].round()


# Each is a way to write the rows, and the estimator's settings.
CASES = {
    "exact": (complete, {"inference": "exact", "temperature": "auto"}),
    "exact, groups": (complete, {"inference": "exact", "groups": ANIMALS}),
    "exact, prior": (rounded, {"inference": "exact", "prior": birds.PRIOR}),
    "exact, levels": (with_age(complete), {"inference": "auto", "covariance_by": "age"}),
    "nuts": (complete, {}),
    "nuts, far value": (lambda rows: with_far_values(rows).fillna(15), {}),
    "nuts, groups": (complete, {"groups": ANIMALS}),
    "nuts, prior": (rounded, {"prior": birds.PRIOR}),
    "nuts, covariates": (with_age(complete), {"covariates": "age"}),
    "nuts, levels": (with_age(complete), {"covariance_by": "age"}),
    "nuts, refit": (complete, {"loo": "refit", "groups": ANIMALS}),
    "gibbs": (complete, {"inference": "gibbs"}),
    "missing, nuts": (with_missing, {}),
    "missing, nuts, refit": (with_missing, {"loo": "refit", "groups": ANIMALS % 6}),
    "missing, gibbs": (with_far_values, {"inference": "gibbs"}),
    "missing, groups": (with_missing, {"inference": "gibbs", "groups": ANIMALS}),
    "missing, refit": (with_missing, {"inference": "gibbs", "loo": "refit", "groups": ANIMALS}),
    "missing, levels": (with_age(with_missing), {"inference": "gibbs", "covariance_by": "age"}),
    "missing in a class": (with_a_trait_lacking, {"inference": "gibbs"}),
    "censored": (birds.with_intervals, {"inference": "gibbs"}),
    "censored, groups": (birds.with_intervals, {"inference": "gibbs", "groups": ANIMALS}),
    "student, nuts": (complete, {"family": "student"}),
    "student, gibbs": (with_far_values, {"family": "student", "inference": "gibbs"}),
    "custom": (rounded, {"family": birds.counts}),
    "custom, groups": (rounded, {"family": birds.counts, "groups": ANIMALS % 9}),
    "auto": (complete, {"family": "auto"}),
    "auto, missing": (with_age(with_missing), {"family": "auto", "covariates": "age"}),
}


def answers_of(table, settings):
    settings = SHORT | settings
    groups = settings.pop("groups", None)
    clf = jsc.BayesSetClassifier(
        birds.BLOCKS, progress=False, **{"family": "normal"} | settings
    ).fit(table(X), Y, groups)
    new = table(NEW)
    if clf.__sklearn_tags__().input_tags.allow_nan:
        new.iloc[:4, 0] = np.nan
    found = {
        "loo_proba": clf.loo_proba_,
        "loo_error": clf.loo_proba_error_,
        "loo_status": clf.loo_status_,
        "proba": clf.predict_proba(new),
        "error": clf.predict_proba_error(new),
        "sets": clf.predict_set(new),
        "b": clf.predict_b(new),
        "outlier_p": clf.predict_outlier_p_values(new),
        "odd_trait": clf.predict_table(new)["odd_trait"].to_numpy(),
        "warnings": len(clf.warnings_),
    }
    return found | ({"ess": clf.model_.health.ess} if clf.model_.health else {})


def answers_of_arrays():
    rows, y = complete(X).to_numpy(), np.searchsorted(birds.NAMES, Y)
    return {
        "closed form": jsc.models.leave_one_out(rows, y, 3),
        "nuts": jsc.models.leave_one_out(rows, y, 3, key=jax.random.key(1), **SHORT),
        "on the device": np.asarray(jsc.models.leave_one_out(jax.device_put(rows), y, 3)),
    }


def differences(before, after):
    for case, answers in before.items():
        for name, old in answers.items():
            old, new = np.asarray(old), np.asarray(after[case][name])
            if old.dtype.kind == "f" and not np.allclose(old, new, 1e-9, 1e-9, equal_nan=True):
                yield f"{case}: {name} moved by up to {np.nanmax(np.abs(old - new)):.2g}"
            elif old.dtype.kind != "f" and (changed := np.sum(old != new)):
                yield f"{case}: {name} changed in {changed} of {old.size} places"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="where to record the answers")
    parser.add_argument("--against", type=Path, help="answers that were recorded earlier")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jsc.JSetClassWarning)
    found = {name: answers_of(*case) for name, case in CASES.items()}
    found["leave_one_out"] = answers_of_arrays()
    given.out.write_bytes(pickle.dumps(found))
    if given.against:
        changes = list(differences(pickle.loads(given.against.read_bytes()), found))
        print(*changes or [f"all {len(found)} cases give the same answers"], sep="\n")
        raise SystemExit(bool(changes))
