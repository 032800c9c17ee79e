"""Which of several models of the same rows is better, and by more than chance."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import optimize, special

from jsetclass import _checks as checks, models, tuning
from jsetclass._arrays import Array, ArrayLike
from jsetclass._engine import column_at
from jsetclass._frames import as_labels, class_numbers, find_classes
from jsetclass._groups import Groups, by_first_appearance, group_numbers
from jsetclass.estimators._base import SetEstimator, record_of
from jsetclass.estimators._records import Record
from jsetclass.estimators._settings import DEFAULT_EPS
from jsetclass.estimators._types import Column
from jsetclass.rewards import Composite

# A probability of 0 counts as this, as in scikit-learn's log loss.
LEAST_PROBA = np.finfo(float).eps
# Probabilities may have been rounded.
SUM_TOLERANCE = 0.05


class _ByRow(NamedTuple):
    """Each left-out row's probability of its class, its set's size, and any log density.

    Densities can be compared only if they are ``of`` the same cells.
    """

    proba: Float[Array, "n"]
    size: Int[np.ndarray, "n"]
    log_f: Float[Array, "n"] | None
    of: Any = None


def _of_estimator(record: Record) -> _ByRow:
    fit, y, log_f, cells = record.fit, record.fit.folds.y, None, None
    if fit.source.gives_likelihoods and fit.model_source.model.predictor.rough():
        missing = () if fit.folds.missing is None else np.flatnonzero(fit.folds.missing)
        log_f, cells = column_at(fit.folds.values, y), (tuple(fit.traits), tuple(missing))
    proba = column_at(record.tuning.loo_proba, y)
    return _ByRow(proba, record.fold_sets().sum(axis=1), log_f, cells)


def _of_array(name: Any, scores: Any, y: np.ndarray, classes: np.ndarray, rule: Any) -> _ByRow:
    if isinstance(scores, pd.DataFrame) and set(scores.columns) == set(classes):
        scores = scores[classes]
    scores = np.asarray(checks.numeric(f"the model {name!r}", scores), float)
    n_classes = len(classes)
    if scores.shape != (len(y), n_classes):
        raise ValueError(
            f"the model {name!r} has shape {scores.shape}; give a fitted estimator, or log f for "
            f"the same {len(y)} rows and {n_classes} classes"
        )
    if not (is_valid := np.isfinite(scores.max(axis=1))).all():
        raise ValueError(
            f"the model {name!r} has no finite score in row {is_valid.argmin()}; give log f"
        )
    is_logs = scores.min() < 0 or scores.max() > 1
    log_f, sums = None, special.logsumexp(scores, axis=1) if is_logs else scores.sum(axis=1) - 1
    if np.abs(sums).max() <= SUM_TOLERANCE:
        proba = special.softmax(scores, axis=1) if is_logs else scores / (1 + sums[:, None])
    elif is_logs:
        counts, log_f = np.bincount(y, minlength=n_classes), column_at(scores, y)
        proba = np.asarray(models.class_proba(scores, counts, left_out=y))
    else:
        raise ValueError(
            f"the model {name!r} looks like probabilities, but row {np.abs(sums).argmax()} does "
            "not sum to 1; divide each row by its sum"
        )
    blocks, eps, delta = rule
    choice = tuning.choose_b(proba, y, blocks, eps, "covered", delta)
    sets = np.asarray(Composite(choice.a, choice.b, blocks).decide(proba))
    return _ByRow(column_at(proba, y), sets.sum(axis=1), log_f)


def _classes_of(labels: np.ndarray, scores: Any) -> np.ndarray:
    """Column numbers may skip a class that has no rows."""
    found, columns = find_classes(labels), np.arange(np.prod(np.shape(scores)[1:], dtype=int))
    return columns if set(found) < set(columns) else found


def _refuse_other_rows(records: dict[Any, Record], labels: np.ndarray) -> None:
    """Fits with the same columns must have the same values in them."""
    seen: dict[Any, Any] = {}
    for name, record in records.items():
        fit = record.fit
        own = fit.classes[fit.folds.y]
        if own.shape != labels.shape or (own != labels).any():
            raise ValueError(
                f"the model {name!r} was tried on other rows, or in another order; fit every model "
                "to the same X and y, with a cv that tests each row once"
            )
        if fit.fingerprints is None:
            continue
        columns = (repr(fit.columns.names), fit.columns.count, repr(fit.columns.traits))
        first, hashes = seen.setdefault(columns, (name, fit.fingerprints))
        if not np.array_equal(hashes, fit.fingerprints):
            raise ValueError(
                f"the models {first!r} and {name!r} have other values in the same columns; fit "
                "both to the same rows, or give a transformed column another name"
            )


def _groups_of(records: dict[Any, Record], given: Groups) -> Groups:
    """A model that has seen a row's group would have an unfair lead."""
    found = {name: own.fit.folds.groups for name, own in records.items()}
    kinds = {
        b"" if x is None else by_first_appearance(x).astype(int).tobytes() for x in found.values()
    }
    if len(kinds) > 1:
        raise ValueError(
            f"the models {checks.listed(list(found))} have left out different groups; give each "
            "fit the same groups"
        )
    return next(iter(found.values()), None) if given is None else given


def _stacking_weights(proba: Float[np.ndarray, "n M"]) -> Float[np.ndarray, "M"]:
    """Those of the mixture with the least log loss (Yao et al., arXiv 1704.02030)."""
    proba, count = proba / proba.max(axis=1, keepdims=True), proba.shape[1]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        """Its least value over weights >= 0 is where they sum to 1."""
        mixed = proba @ weights + LEAST_PROBA
        return weights.sum() - np.log(mixed).mean(), 1 - (proba / mixed[:, None]).mean(axis=0)

    start, bounds = np.full(count, 1 / count), [(1e-9, 1)] * count
    found = optimize.minimize(loss, start, jac=True, bounds=bounds, tol=1e-14).x
    return (found / found.sum()).round(6)


def _paired(name: str, values: pd.DataFrame, groups: Groups) -> dict[str, pd.Series]:
    """Each model's mean, how far that lies above the least, and the standard error of that."""
    means = values.mean()
    differences = values.sub(values[means.idxmin()], axis=0) if len(means) else values
    centred = differences - differences.mean()
    by_group = centred if groups is None else centred.groupby(groups).sum()
    error = (by_group**2).sum(skipna=False) ** 0.5 / len(values)
    return {name: means, f"{name}_diff": differences.mean(), f"{name}_se": error}


def _densities(found: dict[Any, _ByRow]) -> dict[Any, np.ndarray]:
    """Those that are of the same cells as the first."""
    dense = {name: own for name, own in found.items() if own.log_f is not None}
    cells = next((own.of for own in dense.values() if own.of), None)
    if others := [name for name, own in dense.items() if own.of not in (None, cells)]:
        checks.warn(
            f"{checks.listed(others)} gets no elpd, since its density is of other traits or cells "
            "than a better model's; go by log_loss, or fit both to the same traits, with "
            "mend=False"
        )
    return {name: np.asarray(own.log_f) for name, own in dense.items() if name not in others}


def compare(
    fits: Mapping[Any, SetEstimator | ArrayLike],
    y: Column | None = None,
    *,
    groups: Column | None = None,
    blocks: ArrayLike | None = None,
    eps: float | None = None,
    delta: float | None = None,
) -> pd.DataFrame:
    """Compare models of the same rows, by what each row got when it was left out.

    Args:
        fits: by name, a fitted estimator, or the log f (n, N) of ``models.cross_validate``. Arrays
            of probabilities, or of their logs, are known by their sums.
        y: each row's class, (n,). It is needed if there is no estimator. An array's columns are the
            sorted classes, and a frame's may be named by class.
        groups: a label for each row, (n,). The rows of one group count together in the standard
            errors. By default they are the estimators' groups.
        blocks: each class's block number (N,), for an array's sets. Those are ``choose_b``'s for
            ``"covered"``, with the classes' counts as their prior. An estimator has its own sets.
        eps: the ratio a / b of an array's sets.
        delta: the share of rows that they may miss. These three default to the first estimator's,
            or else to one block, 0.5 and 0.05.

    Returns:
        A frame by name, with the least ``log_loss`` first. That is the mean of -log p of the true
        class. ``set_size`` is the mean size at the tuned costs, and ``elpd`` the sum of log f in
        the true class, which is NaN for scores that are not densities. Each has a ``_diff`` from
        the best in that column, and the paired standard error ``_se`` of that. ``weight`` is each
        model's share in the mixture of their probabilities that has the least log loss.

    Examples:
        >>> import jsetclass as jsc
        >>> X, y, blocks = jsc.datasets.load_penguins()
        >>> both = {
        ...     "all traits": jsc.BayesSetClassifier(blocks, inference="exact").fit(X, y),
        ...     "the bill": jsc.BayesSetClassifier(blocks).fit(X.iloc[:, :2], y),
        ... }
        >>> table = jsc.compare(both)
        >>> table.index[0], bool(table.log_loss_diff.iloc[1] > 2 * table.log_loss_se.iloc[1])
        ('all traits', True)
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("give the models by name, as in compare({'first': a, 'second': b})")
    records = {name: record_of(own) for name, own in fits.items() if isinstance(own, SetEstimator)}
    first = next(iter(records.values()), None)
    if y is not None:
        labels = as_labels(y, np.size(np.asarray(y, object)))
    elif first:
        labels = first.fit.classes[first.fit.folds.y]
    else:
        raise ValueError("arrays need their rows' classes; give y")
    _refuse_other_rows(records, labels)
    arrays = {name: own[0] if isinstance(own, tuple) else own for name, own in fits.items()}
    classes = first.fit.classes if first else _classes_of(labels, next(iter(arrays.values())))
    numbers = class_numbers(labels, classes)
    numbered = _groups_of(records, group_numbers(groups, len(numbers)))
    usual: tuple[Any, ...] = (None, DEFAULT_EPS, 0.05)
    if first:
        usual = (first.tuning.block_numbers, first.tuning.rule.eps, first.tuning.rule.delta)
    rule = tuple(
        x if own is None else own for own, x in zip((blocks, eps, delta), usual, strict=True)
    )
    found = {
        name: _of_estimator(records[name])
        if name in records
        else _of_array(name, arrays[name], numbers, classes, rule)
        for name, own in fits.items()
    }
    proba = pd.DataFrame({name: own.proba.clip(LEAST_PROBA) for name, own in found.items()})
    losses = -proba.apply(np.log)
    order = losses.mean().sort_values(kind="stable").index
    sizes = pd.DataFrame({name: own.size for name, own in found.items()})
    table = pd.DataFrame(
        _paired("log_loss", losses, numbered) | _paired("set_size", sizes, numbered)
    )
    densities = pd.DataFrame(
        _densities({name: found[name] for name in order}), proba.index, dtype=float
    )
    for column, values in _paired("elpd", -densities, numbered).items():
        table[column] = 0 + values * len(numbers) * (1 if column == "elpd_se" else -1)
    return table.assign(weight=_stacking_weights(proba.to_numpy())).loc[order]
