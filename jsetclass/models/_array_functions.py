"""``infer``, ``cross_validate`` and ``leave_one_out``, which work under ``jit`` and ``vmap``."""

from typing import Literal, overload

import jax
import jax.numpy as jnp
import numpy as np

from jsetclass import _checks as checks, _engine as engine
from jsetclass._arrays import Array, ArrayLike
from jsetclass._choices import NumPyroModel
from jsetclass._progress import Progress
from jsetclass.models._arguments import array_request, checked_arguments, static_count
from jsetclass.models._info import Info
from jsetclass.models._posterior import Posterior
from jsetclass.models._programs import result_of
from jsetclass.models._request import Keeps
from jsetclass.models.conjugate import Prior
from jsetclass.models.data import as_table


def infer(
    X: ArrayLike,
    y: ArrayLike,
    n_classes: int,
    family: Literal["normal", "student"] | NumPyroModel = "normal",
    *,
    inference: Literal["auto", "exact", "nuts"] = "auto",
    key: jax.Array | None = None,
    prior: Prior | None = None,
    covariates: ArrayLike | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    target_accept_prob: float | None = None,
    progress: bool | Progress = False,
    joint: bool = False,
) -> Posterior:
    """Each class's posterior, given its rows.

    The normal family on complete rows without covariates has a closed form, and NUTS draws any
    other. It works under ``jit`` and ``vmap``, as ``cross_validate`` does, but has no gradient
    through NUTS.

    Args:
        X: traits (n, d), with NaN for a missing value. A NumPyro model must mask those, and may
            have rows of any shape, (n, ...).
        y: class numbers (n,). A class with no rows predicts by its prior.
        n_classes: N, as a plain number.
        family: ``"normal"``, ``"student"``, or a NumPyro model of one class's rows: ``model(x)`` or
            ``model(x, covariates)``.
        inference: ``"auto"`` takes the closed form where there is one. Traced rows could hold NaN,
            so NUTS is then compiled too. ``"exact"`` saves that, and a missing value is then a bad
            one. ``"nuts"`` always samples, from sufficient statistics if the rows are known to be
            complete and normal.
        key: a random key. The default is ``jax.random.key(0)``.
        prior: the prior of a built-in family. By default it is estimated from all classes.
        covariates: numbers (n, q). A built-in family's mean depends linearly on them.
        chains: how many chains NUTS runs for each class.
        draws: the draws of each chain. By default NUTS makes 1,024 in all, and outside ``jit``
            doubles them while the chains have not mixed. The closed form makes 1,000 a chain.
        warmup: each chain's steps before its draws. By default there are 12 if the posterior is
            nearly normal, and otherwise 224.
        target_accept_prob: the acceptance rate that NUTS tunes its steps to. The default is 0.8.
            After a divergence it tries again with at least 0.9, and then 0.97.
        progress: whether to show bars on a terminal, once the work has taken a few seconds; or a
            function to call with a stage's name, the amount just done, and the stage's total. It
            needs NumPy rows, outside ``jit``.
        joint: whether the NumPyro model is of all classes at once, so that they can share
            parameters. It is then called as ``model(x, y)`` or ``model(x, y, covariates)``, and a
            row is scored with y set to each class in turn.

    Returns:
        The posterior, with its ``log_likelihood``, ``draws``, ``weights`` and ``info``.

    Examples:
        >>> posterior = infer([[0.1], [0.4], [0.2], [2.0], [2.4], [1.9]], [0, 0, 0, 1, 1, 1], 2)
        >>> posterior.log_likelihood([[0.3], [2.2]]).argmax(axis=1).tolist()
        [0, 1]
    """
    sampling = (chains, draws, warmup, target_accept_prob)
    request = array_request(
        family, inference, prior, key, sampling, joint, keeps=Keeps.POSTERIOR, leaves_out=False
    )
    given = checked_arguments(request, X, y, n_classes, prior, covariates)
    return result_of(given, progress).posterior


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
    joint: bool = False,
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
    joint: bool = False,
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
    joint: bool = False,
) -> tuple[Array, Info] | tuple[Array, Info, Posterior]:
    """Each row's log likelihood in each class, from a fit without the row's fold.

    The normal family on complete rows without covariates has a closed form. For any other, NUTS
    draws each class once, control variates weigh those draws, importance weights take each fold out
    of them, and the folds that the weights cannot carry are drawn afresh. The default prior is
    estimated again for each fold.

    It works under ``jit``, and under ``vmap`` over X, y, covariates, folds, the key, the prior's
    fields and any array that a NumPyro model reads. There a bad value gives NaN, and nothing warns.

    Args:
        X: traits (n, d), with NaN for a missing value. A NumPyro model must mask those, and may
            have rows of any shape, (n, ...).
        y: class numbers (n,). A class with no rows predicts by its prior.
        n_classes: N, as a plain number.
        family: ``"normal"``, ``"student"``, or a NumPyro model of one class's rows: ``model(x)`` or
            ``model(x, covariates)``.
        inference: ``"auto"`` takes the closed form where there is one. Traced rows could hold NaN,
            so NUTS is then compiled too. ``"exact"`` saves that, and a missing value is then a bad
            one. ``"nuts"`` always samples, from sufficient statistics if the rows are known to be
            complete and normal.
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
        joint: whether the NumPyro model is of all classes at once, so that they can share
            parameters. It is then called as ``model(x, y)`` or ``model(x, y, covariates)``, and a
            row is scored with y set to each class in turn.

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
        request = array_request(
            *(family, inference, prior, key, (chains, draws, warmup, target_accept_prob), joint),
            keeps=Keeps.POSTERIOR if return_posterior else Keeps.NOTHING,
            refits=static_count("refits", refits, 0),
            shares_chains=across_hosts,
        )
        if across_hosts:
            traced = engine.under_transform(X, y, covariates, folds, key, prior)
            same = (request._replace(model=None), n_classes, prior, n_folds)
            engine.same_on_all_hosts(traced, settings=str(same))
            (X, y, covariates, folds), own = engine.of_all_hosts(X, y, covariates, folds)
        given = checked_arguments(request, X, y, n_classes, prior, covariates, (folds, n_folds))
        _, log_f, info, posterior = result_of(given, progress)
    if across_hosts:
        by_row = ("reliable", "pareto_k", "refitted", "error")
        log_f, info = (
            log_f[own],
            info._replace(**{name: getattr(info, name)[own] for name in by_row}),
        )
    return (log_f, info, posterior) if return_posterior else (log_f, info)


def leave_one_out(
    X: ArrayLike,
    y: ArrayLike,
    n_classes: int,
    prior: Prior | None = None,
    key: jax.Array | None = None,
    *,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
) -> Array:
    """Each row's log likelihood in the normal family, from a fit on the other rows.

    It works under ``jit``, and under ``vmap`` over X, y, the prior's fields and the key. There a
    bad value gives NaN. A ``jax.Array`` stays on its devices and is computed in their precision,
    and NumPy arrays get float64 from the host.

    In float32 a probability agrees with the estimator's to about 0.002. A row whose log likelihoods
    are all below -1,000 has too few digits left.

    In a ``jax.Array`` with over ten rows a trait, rows count as distinct; if no more of them are
    than there are traits, the last traits are dropped. A dropped column also still counts there for
    how many folds of a large table share a prior. Beside a rare class, other batches have moved a
    probability by 0.03.

    Args:
        X: complete rows (n, d). For missing values, covariates, folds and other families, use
            ``cross_validate``.
        y: class numbers (n,). A class with no rows predicts by its prior.
        n_classes: N, as a plain number.
        prior: by default it is estimated again for each fold.
        key: ``None`` for the closed form. With ``jax.random.key(s)``, NUTS makes the draws that
            ``fit`` makes with ``seed=s``. A likelihood that rests on few of them is the exact one.
        chains: how many chains NUTS runs for each class.
        draws: the draws of each chain. By default there are 1,024 in all.
        warmup: each chain's steps before its draws.

    Returns:
        log f, (n, N).

    Examples:
        >>> X = [[0.1], [0.4], [0.2], [2.0], [2.4], [1.9]]
        >>> leave_one_out(X, [0, 0, 0, 1, 1, 1], 2).argmax(axis=1).tolist()
        [0, 0, 0, 1, 1, 1]
    """
    X = checks.numeric("X", X, stay=True)
    if X.ndim == 2 and not checks.passes_on_device(jnp.isfinite, X) and not np.isfinite(X).all():
        row, column = np.argwhere(np.isnan(as_table(X, None).values))[0]
        raise ValueError(
            f"row {row}, trait {column} is missing (NaN), and leave_one_out needs complete rows; "
            "models.cross_validate and models.fit(X, y, inference='auto') take missing values"
        )
    inference, sampling = "exact" if key is None else "nuts", (chains, draws, warmup, None)
    request = array_request("normal", inference, prior, key, sampling, keeps=Keeps.NOTHING)
    given = checked_arguments(request, X, y, n_classes, prior, is_complete=True)
    return result_of(given, with_info=False).log_f
