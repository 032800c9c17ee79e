"""From labelled rows to a fitted model and its left-out likelihoods."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jsetclass import _checks as checks, _engine as engine
from jsetclass._progress import Progress, stage
from jsetclass.models import _nuts as nuts
from jsetclass.models._conjugate import Conjugate, class_moments
from jsetclass.models._custom import CustomFamily
from jsetclass.models._loo import CrossValidation, Family
from jsetclass.models._model import Likelihood, Model, as_table, refuse_gaps
from jsetclass.models._normal import NormalFamily
from jsetclass.models._pilot import pilot_fit
from jsetclass.models._prior import Prior, completed, in_standard_units, in_user_units, prior_gram
from jsetclass.models._rowwise import RowFamily
from jsetclass.models._scaling import indices_by, standardise, unscaled

MAX_TRAITS = {"nuts": 100, "exact": 2000}
NO_ROWS = np.zeros(0, int)


def _check_options(family: Any, inference: str, loo: str, prior: Prior | None) -> str:
    checks.one_of("inference", inference, ("nuts", "exact"))
    checks.one_of("loo", loo, ("importance", "refit"))
    if not callable(family):
        checks.one_of("family (unless it is a NumPyro model)", family, ("normal", "student"))
    name = "custom" if callable(family) else family
    if inference == "exact" and name != "normal":
        raise ValueError(
            f"the {name} family has no closed form for inference='exact'; use inference='nuts'"
        )
    if inference == "exact" and loo == "refit":
        raise ValueError(
            "loo='refit' makes new draws, which inference='exact' has none of; use inference='nuts'"
        )
    if name == "custom" and prior is not None:
        raise ValueError(
            "prior is for the normal and student families; put your priors in your NumPyro model"
        )
    return name


def _check_size(
    n_classes: int, width: int, inference: str, sampler: nuts.Sampler, built_in: bool
) -> None:
    if built_in and width > MAX_TRAITS[inference]:
        other = (
            f", or inference='exact', which takes {MAX_TRAITS['exact']:,}"
            if inference == "nuts"
            else ""
        )
        raise ValueError(
            f"{width:,} traits and covariates are over the limit of {MAX_TRAITS[inference]:,} for "
            f"inference={inference!r}; use fewer (principal components, say){other}"
        )
    draws = sampler.chains * sampler.draws if inference == "nuts" else 0
    what = f"a model of {n_classes:,} classes, {width:,} traits and {draws:,} draws"
    numbers = n_classes * (width + 1) ** (2 if built_in else 1)
    engine.require_memory(
        what, numbers * (16 * draws + 48), "use fewer draws or traits, or inference='exact'"
    )


def _group_numbers(groups: Any, n: int) -> np.ndarray | None:
    if groups is None:
        return None
    if np.shape(groups) != (n,):
        raise ValueError(
            f"groups has shape {np.shape(groups)}; give one group for each of {n} rows"
        )
    return np.unique(groups, return_inverse=True)[1]


def fit(
    X: Any,
    y: Any,
    *,
    family: str | Callable[..., Any] = "normal",
    inference: str = "nuts",
    prior: Prior | None = None,
    covariates: Any = None,
    groups: Any = None,
    loo: str = "importance",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    progress: Progress = None,
    across_hosts: bool = False,
) -> tuple[Model, Likelihood]:
    """Fit each class, and find every row's likelihoods with that row (or its group) left out.

    The prior stays fixed across folds. Check ``model.health.warning(names)`` after NUTS; the
    estimators do so for you.

    Args:
        X: traits (n, d), with NaN for a gap.
        y: class numbers 0..N-1, each with at least one row.
        family: ``"normal"``, ``"student"``, or a NumPyro model of one class's rows.
        inference: ``"nuts"``, or ``"exact"`` for the normal family on complete rows.
        covariates: numbers (n, q) on which each class's mean depends linearly.
        groups: (n,); rows with the same value are left out together.
        loo: ``"importance"`` reuses one set of draws; ``"refit"`` draws afresh for every fold.
        draws, warmup: for each chain. The default warm-up depends on the family.
        progress: called with a stage's name, the amount just done, and the stage's total.
        across_hosts: every process of a ``jax.distributed`` job calls this with its own rows. All
            get the same model, and each the likelihoods of its own rows.
    """
    name = _check_options(family, inference, loo, prior)
    table, q = as_table(X, covariates)
    y = checks.class_numbers(y, 2**31 - 1)
    if y.shape != table.shape[:1] or not (len(y) or across_hosts):
        raise ValueError(
            f"X has {len(table)} rows and y shape {y.shape}; give at least one row, each with a "
            "class"
        )
    refuse_gaps(table, q, name, inference)
    groups = _group_numbers(groups, len(y))
    conjugate_case = name == "normal" and not np.isnan(table).any()
    n_classes = int(y.max(initial=-1)) + 1
    if across_hosts:
        # All hosts must learn of a refusal together, or the others would wait for ever.
        supported = conjugate_case and groups is None and loo == "importance"
        n_classes, refused = engine.gather_hosts(np.array([n_classes, not supported])).max(axis=0)
        if refused:
            raise ValueError(
                "across_hosts sums class statistics, so it needs family='normal', complete rows, "
                "no groups and loo='importance'; fit other models on one host, where they still "
                "use all its devices"
            )
    sampler = nuts.Sampler(
        checks.whole("chains", chains, 1),
        checks.whole("draws", draws, 10),
        0,
        checks.whole("seed", seed, 0) % 2**32,
    )
    _check_size(n_classes, table.shape[1], inference, sampler, built_in=name != "custom")
    members = indices_by(y, n_classes)
    counts = engine.sum_hosts(np.bincount(y, minlength=n_classes), across_hosts)
    if (absent := np.flatnonzero(counts == 0)).size:
        raise ValueError(
            f"class {absent[0]} has no rows; number the classes that have rows 0, 1, 2, ..."
        )

    scaling = (
        unscaled(q, table.shape[1] - q) if callable(family) else standardise(table, q, across_hosts)
    )
    rows = scaling.apply(table)
    d = len(scaling.traits)
    conjugate = None
    if d == 0:
        raise ValueError(
            "no trait varies between rows; give at least one that can tell the classes apart"
        )
    prior = None if prior is None else in_standard_units(prior, scaling, n_classes)
    chosen: Family
    if callable(family):
        chosen = CustomFamily(family, q, rows, members)
    elif name == "normal" and not np.isnan(rows).any():
        moments = class_moments(rows, members, counts, across_hosts)
        prior = completed(prior, moments, rows.shape[1] - d)
        gram = moments.gram + prior_gram(prior, moments.origin)
        conjugate = Conjugate(moments.origin, gram, prior.df + counts, d)
        chosen = NormalFamily(conjugate, rows)
    else:
        pilot = pilot_fit(rows, members, d, name == "student", prior)
        prior = pilot.prior
        chosen = RowFamily(pilot, rows, members, d, name == "student")

    sampler = sampler._replace(
        warmup=chosen.default_warmup if warmup is None else checks.whole("warmup", warmup, 1)
    )
    posterior = None
    health = None
    plans = []
    if inference == "nuts":
        problems, context = zip(
            *(chosen.problem(c, NO_ROWS) for c in range(n_classes)), strict=True
        )
        plans = nuts.plan(
            chosen.target, sampler, problems, chains * (len(y) if loo == "refit" else 1)
        )
        advance = stage(progress, "sampling chains", n_classes * chains)
        theta, health = nuts.sample(
            chosen.target, sampler, problems, plans, range(n_classes), advance, across_hosts
        )
        posterior = chosen.draws(theta, list(context))
    prior = None if prior is None else in_user_units(prior, scaling)
    model = Model(name, counts, prior, health, sampler.chains, scaling, conjugate, posterior)
    return model, CrossValidation(model, chosen, sampler, plans, rows, y, progress).run(
        groups, loo == "refit"
    )
