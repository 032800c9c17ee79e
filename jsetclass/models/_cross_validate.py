"""Cross-validation of a family or of a NumPyro model, as a function of arrays."""

from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np

from jsetclass import _engine as engine
from jsetclass._arrays import Array, ArrayLike, is_traced
from jsetclass._choices import NumPyroModel
from jsetclass._invalid import is_class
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
from jsetclass.models._infer import Posterior, draws_of, posterior_of_arguments
from jsetclass.models._info import CrossValidation, Info, exact_result, judged, unless_invalid
from jsetclass.models._leave_one_out import normal_folds_on_device, normal_folds_on_host
from jsetclass.models._method import checked_request
from jsetclass.models._programs import (
    are_valid,
    as_one_program,
    exact_or_sampled,
    posed,
    warn_of_chains,
)
from jsetclass.models.augmented.device import fold_correction
from jsetclass.models.conjugate import Prior
from jsetclass.models.conjugate.device import (
    FoldInputs,
    columns_of,
    each_fold_afresh,
    root_of_given_prior,
)
from jsetclass.models.montecarlo.pipeline import (
    FoldTable,
    Host,
    Scheme,
    draw_classes,
    left_out_likelihoods,
)


def _by_sampling(
    family: Family, scheme: Scheme, table: FoldTable, shared: Shared, host: Host
) -> CrossValidation:
    fit, built_in = posed(family, table, shared)
    classes, health = shared.drawn or draw_classes(fit, family.settings, host)
    found = left_out_likelihoods(fit, classes, family.settings, scheme, host)
    if built_in is None:
        return judged(found, health)
    return judged(
        found, health, fold_correction(built_in, table.fold, scheme.n_folds or len(table.y))
    )


def _in_closed_form(
    n_classes: int, scheme: Scheme, table: Any, prior: Prior | None
) -> CrossValidation:
    X, y, fold = table
    if scheme.n_folds is None:
        return exact_result(normal_folds_on_device(n_classes, None, (X, y), (prior, None)))
    columns = columns_of(X, jnp.ones(len(X), bool))
    given = None if prior is None else root_of_given_prior(prior, columns.kept)
    return exact_result(
        each_fold_afresh(FoldInputs(X, y, fold, columns, given), n_classes, scheme.n_folds)
    )


def _program(family: Family, scheme: Scheme, by_row: Any, shared: Shared) -> CrossValidation:
    rows, y, fold = by_row
    n_classes = family.settings.n_classes

    def exact(rows: Array, shared: Shared) -> CrossValidation:
        return _in_closed_form(n_classes, scheme, (rows, y, fold), shared.prior)

    def sampled(rows: Array, shared: Shared) -> CrossValidation:
        return _by_sampling(family, scheme, FoldTable(rows, y, fold), shared, Host())

    is_valid = (
        are_valid(family, rows, y, shared.prior) & is_class(fold, scheme.n_folds or len(y)).all()
    )
    return unless_invalid(is_valid, exact_or_sampled(family, exact, sampled, rows, shared))


def _from_host(given: Arguments, fold: Any, scheme: Scheme, across_hosts: bool) -> CrossValidation:
    family, rows, y, shared = given
    if family.may_be_exact:
        request = checked_request("normal", "exact", "importance", 1, 10, None)
        folds = None if scheme.n_folds is None else fold
        n_classes = family.settings.n_classes
        found = normal_folds_on_host(
            np.asarray(rows), np.asarray(y), n_classes, shared.prior, request, folds
        )
        return exact_result(found)
    table = FoldTable(rows.astype(engine.float_type()), np.asarray(y), fold)
    host = Host(across_hosts=across_hosts)
    log_f, info = jax.device_get(_by_sampling(family, scheme, table, shared, host))
    if (impossible := np.flatnonzero(~np.isfinite(log_f.max(axis=1)))).size:
        raise ValueError(
            f"row {impossible[0]} is impossible under its class; check that its values are ones "
            "the model can produce"
        )
    return log_f, info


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
    key: jax.Array | None = None,
    prior: Prior | None = None,
    covariates: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    n_folds: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    refits: int = 100,
    return_posterior: Literal[False] = False,
    across_hosts: bool = False,
) -> tuple[Array, Info]: ...


@overload
def cross_validate(
    X: ArrayLike,
    y: ArrayLike,
    n_classes: int,
    family: Literal["normal", "student"] | NumPyroModel = "normal",
    *,
    key: jax.Array | None = None,
    prior: Prior | None = None,
    covariates: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    n_folds: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    refits: int = 100,
    return_posterior: Literal[True],
    across_hosts: bool = False,
) -> tuple[Array, Info, Posterior]: ...


def cross_validate(
    X: ArrayLike,
    y: ArrayLike,
    n_classes: int,
    family: Literal["normal", "student"] | NumPyroModel = "normal",
    *,
    key: jax.Array | None = None,
    prior: Prior | None = None,
    covariates: ArrayLike | None = None,
    folds: ArrayLike | None = None,
    n_folds: int | None = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    refits: int = 100,
    return_posterior: bool = False,
    across_hosts: bool = False,
) -> tuple[Array, Info] | tuple[Array, Info, Posterior]:
    """Each row's log likelihood in each class, from a fit without the row's fold.

    The normal family on complete rows without covariates has a closed form. For any other, NUTS
    draws each class once, importance weights take each fold out of those draws, and the folds that
    the weights cannot carry are drawn afresh. The default prior is estimated again for each fold.

    It works under ``jit``, and under ``vmap`` over X, y, covariates, folds, the key, the prior's
    fields and any array that a NumPyro model reads. There a bad value gives NaN, and nothing warns.

    Args:
        X: traits (n, d). For a built-in family, NaN is a missing value.
        y: class numbers (n,). A class with no rows predicts by its prior.
        n_classes: N, as a plain number.
        family: ``"normal"``, ``"student"``, or a NumPyro model of one class's rows: ``model(x)`` or
            ``model(x, covariates)``.
        key: a random key. The default is ``jax.random.key(0)``.
        prior: the prior of a built-in family. By default it is estimated from all classes.
        covariates: numbers (n, q). A built-in family's mean depends linearly on them.
        folds: each row's fold (n,), as whole numbers. By default each row is a fold of its own.
        n_folds: given alone, the number of folds of a stratified split. It is also needed if
            ``folds`` is traced, which must then count from 0.
        chains: how many chains NUTS runs for each class.
        draws: the draws of each chain.
        warmup: each chain's steps before its draws. By default there are 50 if the posterior is
            nearly normal, and otherwise 500.
        refits: the most times that a class is drawn afresh without a fold, the worst first. Under
            ``jit``, 0 saves compiling NUTS a second time.
        return_posterior: whether also to return what ``infer`` would, from the same draws.
        across_hosts: if true, every process of a ``jax.distributed`` job calls this with its own
            rows, outside ``jit``. They share the chains, and each gets the results of its own rows.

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
                key is None or traced or key_data_of(key),
                prior,
                n_folds,
                chains,
                draws,
                warmup,
                refits,
            )
            engine.same_on_all_hosts(traced, settings=str(same))
            (X, y, covariates, folds), own = _of_all_hosts(X, y, covariates, folds)
        given = checked_arguments(
            X, y, n_classes, family, key, prior, covariates, (chains, draws, warmup)
        )
        fold, scheme = checked_folds(folds, n_folds, given.y, n_classes)
        scheme = scheme._replace(refits=static_count("refits", refits, 0))
        if return_posterior:
            posterior = posterior_of_arguments(given)
            given = given._replace(shared=given.shared._replace(drawn=draws_of(posterior)))
        if given.is_resident or is_traced(fold):
            log_f, info = as_one_program(_program, given, scheme, fold)
        else:
            log_f, info = _from_host(given, fold, scheme, across_hosts)
    if not is_traced(log_f):
        warn_of_chains(
            Health(*jax.device_get((info.r_hat, info.ess, info.divergences))), given.family
        )
    if across_hosts:
        by_row = ("reliable", "pareto_k", "refitted", "error")
        log_f, info = (
            log_f[own],
            info._replace(**{name: getattr(info, name)[own] for name in by_row}),
        )
    return (log_f, info, posterior) if return_posterior else (log_f, info)
