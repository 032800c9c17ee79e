"""Cross-validation of a family or of a NumPyro model, as a function of arrays."""

from functools import partial
from typing import Any, Literal, overload

import jax
import numpy as np

from jsetclass import _engine as engine
from jsetclass._arrays import Array, ArrayLike, is_traced
from jsetclass._choices import NumPyroModel
from jsetclass._invalid import is_class
from jsetclass._progress import Progress
from jsetclass.models._arguments import (
    Arguments,
    Family,
    Shared,
    checked_arguments,
    checked_folds,
    key_data_of,
    static_count,
)
from jsetclass.models._chains import Health
from jsetclass.models._infer import Posterior, draws_of, posterior_in_place, sampled_posterior
from jsetclass.models._info import CrossValidation, Info, exact_result, judged, unless_invalid
from jsetclass.models._leave_one_out import normal_folds_on_device, normal_folds_on_host
from jsetclass.models._method import checked_request
from jsetclass.models._programs import (
    are_valid,
    as_one_program,
    exact_or_sampled,
    posed,
    sampled_from_host,
    warn_of_chains,
)
from jsetclass.models.conjugate import Prior
from jsetclass.models.conjugate.device import each_fold_left_out
from jsetclass.models.sampling import Host, Scheme, left_out_likelihoods
from jsetclass.models.sampling.built_in import fold_correction


def _by_sampling(
    family: Family, scheme: Scheme, by_row: Any, shared: Shared, host: Host, keep: bool = False
) -> tuple[CrossValidation, Any]:
    """And the draws that it is to ``keep``, with their health."""
    fit, built_in = posed(family, by_row, shared)
    found, health, drawn = left_out_likelihoods(
        fit, family.settings, scheme, host, keep, shared.drawn
    )
    if built_in is None:
        return judged(found, health), (drawn, health)
    correction = fold_correction(built_in, fit.fold, scheme.n_folds or len(fit.y))
    correction = jax.tree.map(engine.active_namespace().asarray, correction)
    return judged(found, health, correction), (drawn, health)


def _in_closed_form(
    n_classes: int, scheme: Scheme, table: Any, prior: Prior | None
) -> CrossValidation:
    X, y, fold = table
    if scheme.n_folds is None:
        return exact_result(normal_folds_on_device(n_classes, None, (X, y), (prior, None)))
    return exact_result(each_fold_left_out(X, y, n_classes, prior, fold, scheme.n_folds))


def _program(family: Family, scheme: Scheme, by_row: Any, shared: Shared) -> CrossValidation:
    rows, y, fold = by_row
    n_classes = family.settings.n_classes

    def exact(rows: Array, shared: Shared) -> CrossValidation:
        return _in_closed_form(n_classes, scheme, (rows, y, fold), shared.prior)

    def sampled(rows: Array, shared: Shared) -> CrossValidation:
        return _by_sampling(family, scheme, (rows, y, fold), shared, Host())[0]

    is_valid = (
        are_valid(family, rows, y, shared.prior) & is_class(fold, scheme.n_folds or len(y)).all()
    )
    return unless_invalid(is_valid, exact_or_sampled(family, exact, sampled, rows, shared))


def _exactly_on_host(given: Arguments, fold: Any, scheme: Scheme) -> CrossValidation:
    family, rows, y, shared = given
    request = checked_request("normal", "exact", "importance", 1, 10, None)
    folds = None if scheme.n_folds is None else fold
    n_classes = family.settings.n_classes
    return exact_result(
        normal_folds_on_host(
            np.asarray(rows), np.asarray(y), n_classes, shared.prior, request, folds
        )
    )


def _sampled_on_host(
    fold: Any, scheme: Scheme, keep: bool, given: Arguments, host: Host
) -> tuple[CrossValidation, Posterior | None]:
    family, rows, y, shared = given
    found, drawn = _by_sampling(family, scheme, (rows, y, fold), shared, host, keep)
    if (impossible := np.flatnonzero(~np.isfinite(found[0].max(axis=1)))).size:
        raise ValueError(
            f"row {impossible[0]} is impossible under its class; check that its values are ones "
            "the model can produce"
        )
    given = given._replace(shared=shared._replace(drawn=drawn))
    return found, sampled_posterior(given, host) if keep else None


def _of_all_hosts(*by_row: Any) -> tuple[list[Any], slice]:
    """Each array with every host's rows, and where this host's lie among them."""
    lengths = engine.gather_hosts(np.array(len(by_row[0])))
    start = int(lengths[: jax.process_index()].sum())
    joined = [None if x is None else engine.join_hosts(np.asarray(x).T).T for x in by_row]
    return joined, slice(start, start + len(by_row[0]))


@overload
def cross_validate(
    X: ArrayLike,
    y: ArrayLike,
    n_classes: int,
    family: Literal["normal", "student"] | NumPyroModel = "normal",
    *,
    inference: Literal["auto", "exact", "nuts"] = "auto",
    key: jax.Array | None = None,
    prior: Prior | None = None,
    covariates: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    n_folds: int | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept_prob: float | None = None,
    refits: int = 100,
    return_posterior: Literal[False] = False,
    across_hosts: bool = False,
    progress: bool | Progress = False,
) -> tuple[Array, Info]: ...


@overload
def cross_validate(
    X: ArrayLike,
    y: ArrayLike,
    n_classes: int,
    family: Literal["normal", "student"] | NumPyroModel = "normal",
    *,
    inference: Literal["auto", "exact", "nuts"] = "auto",
    key: jax.Array | None = None,
    prior: Prior | None = None,
    covariates: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    n_folds: int | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept_prob: float | None = None,
    refits: int = 100,
    return_posterior: Literal[True],
    across_hosts: bool = False,
    progress: bool | Progress = False,
) -> tuple[Array, Info, Posterior]: ...


def cross_validate(
    X: ArrayLike,
    y: ArrayLike,
    n_classes: int,
    family: Literal["normal", "student"] | NumPyroModel = "normal",
    *,
    inference: Literal["auto", "exact", "nuts"] = "auto",
    key: jax.Array | None = None,
    prior: Prior | None = None,
    covariates: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    n_folds: int | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept_prob: float | None = None,
    refits: int = 100,
    return_posterior: bool = False,
    across_hosts: bool = False,
    progress: bool | Progress = False,
) -> tuple[Array, Info] | tuple[Array, Info, Posterior]:
    """Each row's log likelihood in each class, from a fit without the row's fold.

    The normal family on complete rows without covariates has a closed form. For any other, NUTS
    draws each class once, control variates weigh those draws, importance weights take each fold out
    of them, and the folds that the weights cannot carry are drawn afresh. The default prior is
    estimated again for each fold.

    It works under ``jit``, and under ``vmap`` over X, y, covariates, folds, the key, the prior's
    fields and any array that a NumPyro model reads. There a bad value gives NaN, and nothing warns.

    Args:
        X: traits (n, d). For a built-in family, NaN is a missing value.
        y: class numbers (n,). A class with no rows predicts by its prior.
        n_classes: N, as a plain number.
        family: ``"normal"``, ``"student"``, or a NumPyro model of one class's rows: ``model(x)`` or
            ``model(x, covariates)``.
        inference: ``"auto"`` takes the closed form where there is one. Traced rows could hold NaN,
            so NUTS is then compiled too. ``"exact"`` saves that, and a missing value is then a bad
            one. ``"nuts"`` always samples.
        key: a random key. The default is ``jax.random.key(0)``.
        prior: the prior of a built-in family. By default it is estimated from all classes.
        covariates: numbers (n, q). A built-in family's mean depends linearly on them.
        folds: each row's fold (n,), as whole numbers. By default each row is a fold of its own.
        n_folds: given alone, the number of folds of a stratified split. It is also needed if
            ``folds`` is traced, which must then count from 0.
        chains: how many chains NUTS runs for each class.
        draws: the draws of each chain. By default a class has 256 in all, which double until the
            probabilities are settled, up to 4,096. Under ``jit``, or for JAX arrays, it has 1,024.
        warmup: each chain's steps before its draws. By default there are 12 if the posterior is
            nearly normal, and otherwise 224.
        target_accept_prob: the acceptance rate that NUTS tunes its steps to. The default is 0.8.
            After a divergence it tries again with at least 0.9, and then 0.97.
        refits: the most times that a class is drawn afresh without a fold, the worst first. Under
            ``jit``, 0 saves compiling NUTS a second time.
        return_posterior: whether also to return what ``infer`` would, from the same draws.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows, outside ``jit``. They share the chains, and each gets the results of its own rows.
        progress: whether to show bars on a terminal, once the work has taken a few seconds; or a
            function to call with a stage's name, the amount just done, and the stage's total. It
            needs NumPy rows, outside ``jit``.

    Returns:
        log f (n, N), and an ``Info`` that says which rows to distrust; and if asked, a
        ``Posterior``.

    Examples:
        >>> X = [[0.1], [0.4], [0.2], [0.3], [2.0], [2.4], [1.9], [2.2]]
        >>> log_f, info = cross_validate(X, [0, 0, 0, 0, 1, 1, 1, 1], 2, n_folds=2)
        >>> log_f.argmax(axis=1).tolist(), bool(info.reliable.all())
        ([0, 0, 0, 0, 1, 1, 1, 1], True)
    """
    with engine.on_all_hosts(across_hosts):
        if across_hosts:
            traced = engine.under_transform(X, y, covariates, folds, key, prior)
            same = (
                n_classes,
                inference,
                key is None or traced or key_data_of(key),
                prior,
                n_folds,
                chains,
                draws,
                warmup,
                target_accept_prob,
                refits,
            )
            engine.same_on_all_hosts(traced, settings=str(same))
            (X, y, covariates, folds), own = _of_all_hosts(X, y, covariates, folds)
        sampling = (chains, draws, warmup, target_accept_prob)
        given = checked_arguments(
            X, y, n_classes, family, key, prior, covariates, inference, sampling
        )
        fold, scheme = checked_folds(folds, n_folds, given.y)
        scheme = scheme._replace(refits=static_count("refits", refits, 0))
        is_resident = given.is_resident or is_traced(fold)
        posterior: Any = None
        if is_resident or given.family.may_be_exact:
            if return_posterior:
                posterior = posterior_in_place(given)
                given = given._replace(shared=given.shared._replace(drawn=draws_of(posterior)))
            if is_resident:
                log_f, info = as_one_program(_program, given, scheme, fold)
            else:
                log_f, info = _exactly_on_host(given, fold, scheme)
        else:
            fit = partial(_sampled_on_host, fold, scheme, return_posterior)
            (log_f, info), posterior = sampled_from_host(fit, given, progress, across_hosts)
    if not is_traced(log_f):
        health = Health(*jax.device_get((info.r_hat, info.ess, info.divergences)))
        warn_of_chains(health, given.family, is_resident)
    if across_hosts:
        by_row = ("reliable", "pareto_k", "refitted", "error")
        log_f, info = (
            log_f[own],
            info._replace(**{name: getattr(info, name)[own] for name in by_row}),
        )
    return (log_f, info, posterior) if return_posterior else (log_f, info)
