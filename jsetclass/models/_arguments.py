"""Checks of what a fit is asked to do, made before any of its work."""

from typing import Any

import numpy as np
from jaxtyping import Int

from jsetclass import _checks as checks, _engine as engine
from jsetclass._groups import Groups
from jsetclass.models.families import Family, Inference

MAX_TRAITS = {"nuts": 100, "gibbs": 200, "exact": 2000}
MAX_ENSEMBLE_TRAITS = 500


def checked_inference(how: Inference) -> Inference:
    checks.one_of("inference", how.method, ("nuts", "exact", "gibbs", "auto"))
    checks.one_of("loo", how.loo, ("importance", "refit"))
    return how._replace(
        chains=checks.whole("chains", how.chains, 1),
        draws=checks.whole("draws", how.draws, 10),
        warmup=None if how.warmup is None else checks.whole("warmup", how.warmup, 1),
        seed=checks.whole("seed", how.seed, 0) % 2**32,
    )


def class_numbers(y: Any, n: int, across_hosts: bool) -> Int[np.ndarray, "n"]:
    y = np.asarray(checks.class_numbers(y, 2**31 - 1))
    if y.shape != (n,) or not (n or across_hosts):
        raise ValueError(
            f"X has {n} rows and y shape {y.shape}; give at least one row, each with a class"
        )
    return y


def check_across_hosts(conjugate: bool, groups: Groups, how: Inference) -> None:
    if not conjugate or groups is not None or how.loo != "importance":
        raise ValueError(
            "across_hosts sums class statistics, so it needs family='normal', complete rows, no "
            "groups and loo='importance'; fit other models on one host, where they still use all "
            "its devices"
        )


def class_counts(
    y: Int[np.ndarray, "n"], n_classes: int, across_hosts: bool
) -> Int[np.ndarray, "N"]:
    counts = engine.sum_hosts(np.bincount(y, minlength=n_classes), across_hosts)
    if (absent := np.flatnonzero(counts == 0)).size:
        raise ValueError(
            f"class {absent[0]} has no rows; number the classes that have rows 0, 1, 2, ..."
        )
    return counts


def check_size(n_classes: int, width: int, family: Family, how: Inference) -> None:
    if not family.samples and width > MAX_ENSEMBLE_TRAITS:
        raise ValueError(
            f"{width:,} traits and covariates are over the limit of {MAX_ENSEMBLE_TRAITS} for "
            f"family={family.name!r}; use fewer (principal components, say), or family='normal' "
            "with inference='exact'"
        )
    limit = MAX_TRAITS[how.method]
    if family.elliptical and width > limit:
        other = (
            f", or inference='auto', which takes {MAX_TRAITS['gibbs']}, and "
            f"{MAX_TRAITS['exact']:,} in closed form like inference='exact'"
        )
        raise ValueError(
            f"{width:,} traits and covariates are over the limit of {limit:,} for "
            f"inference={how.method!r}; use fewer (principal components, say)"
            f"{other if how.method == 'nuts' else ''}"
        )
    draws = how.chains * how.draws if how.method != "exact" else 0
    what = f"a model of {n_classes:,} classes, {width:,} traits and {draws:,} draws"
    numbers = n_classes * (width + 1) ** (2 if family.elliptical else 1)
    engine.require_memory(
        what,
        numbers * (16 * draws + (48 if family.samples else 300)),
        "use fewer draws or traits, or inference='exact'",
    )


def check_levels(family: Family, across_hosts: bool) -> None:
    if family.name not in ("normal", "student"):
        whose = "family='auto'" if family.elliptical else "your own NumPyro model"
        raise ValueError(
            f"covariance_by is for family='normal' and 'student', not {whose}; use one of those, "
            "or name that column in covariates"
        )
    if across_hosts:
        raise ValueError("across_hosts takes no covariance_by; fit on one host, on all its devices")
