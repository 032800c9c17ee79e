"""A class's own rows, taken out of its imputations again. ``rows`` are positions in the class."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jsetclass.models._likelihood import BATCHES
from jsetclass.models.augmented.imputations._imputer import Imputer
from jsetclass.models.conjugate.predictive import (
    Estimate,
    Imputations,
    Observed,
    Roots,
    ghk_path,
    latent_tiles,
    mean_of,
    root_of,
    tiles,
    uniforms_for,
    weighted_mean,
)
from jsetclass.models.conjugate.predictive._marginals import Removed


def influence(imputer: Imputer) -> Float[np.ndarray, "m"]:
    """The largest share of the Gram matrix, in any direction, that each row makes up."""
    root = imputer.upto(2 * BATCHES).root[:BATCHES]
    roots = Roots(root, int(imputer.has.sum()))
    share = np.empty(len(imputer.w))
    for rows, latent in tiles(imputer.missing, len(root)):
        seen = Observed(roots, imputer.with_cells(rows, imputer.which[:BATCHES]), latent)
        weight = imputer.weight[rows, :BATCHES]
        share[rows] = np.mean(weight * (seen.leverage + seen.distance), axis=1)
    return share


def each_left_out(imputer: Imputer, rows: Int[np.ndarray, "m"], count: int) -> Estimate:
    """Each row's likelihood without itself, as a harmonic mean."""
    whole = imputer.upto(count)
    one = imputer.one
    found = Estimate(np.empty(len(rows)), np.empty(len(rows)))
    censored = one.censored[rows].any(axis=1)
    plain = rows[~censored]
    table = one.filled[plain, 1:] + one.origin
    table[:, -one.d :][~one.seen[plain]] = np.nan
    own_weight = imputer.weight[plain, :count]
    found.log_f[~censored], found.error[~censored] = mean_of(whole, table, count, own_weight)
    if censored.any():
        found.log_f[censored], found.error[censored] = _censored_left_out(
            imputer, rows[censored], count
        )
    return found


def _censored_left_out(imputer: Imputer, rows: Int[np.ndarray, "m"], count: int) -> Estimate:
    """One over the mean of two GHK paths is the unbiased 1 / term that a harmonic mean needs.

    One of the two goes through the values that the chain drew, as in conditional particle filters
    (Andrieu, Doucet & Holenstein 2010).
    """
    assert imputer.bounds is not None
    whole = imputer.upto(count)
    scales = whole._replace(df=whole.df - 1).scales(count)
    uniforms = uniforms_for(count, imputer.one.d)
    bounds = imputer.bounds.take(rows)
    w = np.where(bounds.cells, 0, imputer.w[rows])
    found = Estimate(np.empty(len(rows)), np.empty(len(rows)))
    for tile in latent_tiles(imputer.missing[rows], bounds, scales, count):
        own = rows[tile.rows]
        removed = Removed(imputer.imputed_rows(own, count), imputer.weight[own, :count])
        seen = Observed(scales.roots, w[tile.rows], tile.latent, removed)
        at = scales.position(seen)
        fresh = ghk_path(seen, at, tile, uniforms[: len(tile.low)]).log_terms()
        drawn = ghk_path(seen, at, tile, None, tile.at_censored(removed.w)).log_terms()
        terms = np.logaddexp(fresh, drawn) - np.log(2)
        estimate = weighted_mean(terms, whole.log_weight[:count] - terms)
        found.log_f[tile.rows], found.error[tile.rows] = estimate
    return found


def all_left_out(imputer: Imputer, rows: Int[np.ndarray, "m"], count: int) -> Imputations:
    """The imputations with these rows taken out together, and weighted to be that fold's.

    The weight is the density of the rows' missing values and Student weights under one fixed fit,
    over the density of the imputed rows given the others.
    """
    whole = imputer.upto(count)
    root = whole.root[:count]
    filled = np.moveaxis(imputer.imputed_rows(rows, len(root)), -1, 0)
    weight = imputer.weight[rows, :count].astype(float)
    removed = filled.mT @ (filled * weight.T[..., None])
    factor = np.linalg.inv(root)
    gram = factor @ factor.mT - removed
    rest = whole._replace(root=root_of(gram), df=whole.df - len(rows))

    first = whole.first
    never = np.sum(~imputer.has)
    typical = root_of(gram.mean(axis=0))[first:] * np.sqrt(rest.df - never)
    log_weights = -np.sum(typical @ removed * typical, axis=(1, 2)) / 2
    log_weights += _log_evidence(rest.root, first, rest.df - never)
    log_weights -= _log_evidence(root, first, whole.df - never)
    if whole.nu is not None:
        nu = whole.nu[:count]
        log_weights += _log_gamma_density(weight, nu.mean()) - _log_gamma_density(weight, nu)
    return rest._replace(log_weight=whole.log_weight[:count] + log_weights)


def _log_evidence(root: Float[np.ndarray, "L p p"], first: int, df: float) -> np.ndarray:
    """The log marginal likelihood of imputed rows, up to what all imputations share."""
    logs = np.log(np.einsum("lii->li", root))
    return (root.shape[-1] - first) * logs[:, :first].sum(axis=1) + df * logs[:, first:].sum(axis=1)


def _log_gamma_density(weight: Float[np.ndarray, "m L"], nu: np.ndarray) -> Float[np.ndarray, "L"]:
    """Of all the weights under Gamma(nu/2, nu/2), up to what does not depend on nu."""
    each = nu / 2 * (np.log(nu / 2 * weight) - weight) - special.gammaln(nu / 2)
    return each.sum(axis=0)
