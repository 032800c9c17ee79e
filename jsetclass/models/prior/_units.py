"""A prior between the user's units and standard ones, with the checks on a given prior."""

import numpy as np

from jsetclass import _checks as checks
from jsetclass.models.data import Scaling
from jsetclass.models.prior._niw import Prior


def in_user_units(prior: Prior, scaling: Scaling) -> Prior:
    q = len(scaling.covariates)
    across = scaling.spread[:q, None]
    spread = scaling.spread[q:]
    return prior._replace(
        mean=scaling.centre[q:] + prior.mean * spread,
        scale=prior.scale * np.outer(spread, spread),
        slopes=prior.slopes * spread / across if q else None,
        slope_precision=prior.slope_precision * across * across.T if q else None,
    )


def _field(
    prior: Prior, name: str, shape: tuple[int, ...], n_classes: int | None = None
) -> np.ndarray:
    value = np.array(checks.in_range(f"the prior's {name}", getattr(prior, name)), np.float64)
    if value.shape not in (shape, (n_classes, *shape)):
        by_class = f", or {(n_classes, *shape)} to give each class its own" if n_classes else ""
        raise ValueError(
            f"the prior's {name} has shape {value.shape}; give shape {shape}{by_class}"
        )
    return value


def _positive_definite(name: str, matrix: np.ndarray) -> np.ndarray:
    try:
        np.linalg.cholesky(matrix)
        if np.allclose(matrix, matrix.mT, atol=1e-8 * np.abs(matrix).max(initial=0)):
            return matrix
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        f"the prior's {name} is not symmetric and positive definite; give a covariance matrix"
    )


def in_standard_units(prior: Prior, scaling: Scaling, n_classes: int) -> Prior:
    """A user's prior, checked, and marginalised onto the traits that are kept."""
    if not isinstance(prior, Prior):
        raise ValueError(
            f"prior is {prior!r:.60}; give a jsetclass.models.Prior, or use class_prior for the "
            "classes' shares"
        )
    traits = scaling.traits
    covariates = scaling.covariates
    q = len(scaling.covariates)
    # A fitted model's own prior covers only the kept traits, and must be usable again.
    given = len(traits) if np.shape(prior.mean)[-1:] == (len(traits),) else scaling.n_traits
    traits = traits if given == scaling.n_traits else np.arange(given)
    kappa = _field(prior, "kappa", (), n_classes)
    df = _field(prior, "df", (), n_classes)
    if kappa.min() <= 0 or df.min() <= given - 1:
        raise ValueError(
            f"the prior has kappa {kappa} and df {df}; give kappa > 0 and df > {given - 1}"
        )
    across = scaling.spread[:q, None]
    spread = scaling.spread[q:]
    scale = _field(prior, "scale", (given, given), n_classes)[..., traits[:, None], traits]
    slopes = precision = None
    if prior.slopes is not None:
        slopes = _field(prior, "slopes", (scaling.n_covariates, given))[np.ix_(covariates, traits)]
        slopes = slopes * across / spread
    if prior.slope_precision is not None:
        precision = _field(prior, "slope_precision", (scaling.n_covariates,) * 2)
        precision = precision[np.ix_(covariates, covariates)] / (across * across.T)
        precision = _positive_definite("slope_precision", precision)
    return Prior(
        mean=(_field(prior, "mean", (given,), n_classes)[..., traits] - scaling.centre[q:])
        / spread,
        kappa=kappa,
        df=df - (given - len(traits)),
        scale=_positive_definite("scale", scale / np.outer(spread, spread)),
        slopes=slopes,
        slope_precision=precision,
    )
