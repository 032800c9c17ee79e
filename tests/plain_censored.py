"""A plain Gibbs sampler for one class of intervals. It shares no code with the package.

A number is an interval of no width, and a missing value one with no ends.
"""

import numpy as np
from scipy import special, stats

NU = np.geomspace(0.3, 250, 60)


def ends_of(X, bounds):
    low = np.where(np.isnan(bounds[0]), np.nan_to_num(X, nan=-np.inf), bounds[0])
    return low, np.where(np.isnan(bounds[1]), np.nan_to_num(X, nan=np.inf), bounds[1])


def _parameters(x, w, n, prior, rng):
    chains, _, d = x.shape
    kappa = prior.kappa + w.sum(axis=1)
    centre = (prior.kappa * prior.mean + np.einsum("cn,cnd->cd", w, x)) / kappa[:, None]
    scale = prior.scale + prior.kappa * np.outer(prior.mean, prior.mean)
    scale = scale + (x * w[..., None]).mT @ x
    scale -= kappa[:, None, None] * centre[:, :, None] * centre[:, None]
    bartlett = np.tril(rng.normal(size=(chains, d, d)), -1)
    bartlett += np.sqrt(rng.chisquare(prior.df + n[:, None] - np.arange(d)))[..., None] * np.eye(d)
    root = np.linalg.cholesky(np.linalg.inv(scale)) @ bartlett
    noise = np.linalg.solve(root.mT, rng.normal(size=(chains, d, 1)))[..., 0]
    return centre + noise / np.sqrt(kappa)[:, None], root @ root.mT


def draws(low, high, used, prior, heavy, sweeps, rng):
    """Each chain has the rows that it ``used``. It yields the mean, the precision and nu."""
    x = np.tile(np.clip(0.0, low, high), (len(used), 1, 1))
    w = used * 1.0
    d = x.shape[2]
    nu = None
    for sweep in range(sweeps + sweeps // 3):
        mean, precision = _parameters(x, w * used, used.sum(axis=1), prior, rng)
        w = np.ones(used.shape)
        if heavy:
            distance = np.einsum("cnd,cnd->cn", (x - mean[:, None]) @ precision, x - mean[:, None])
            each = special.gammaln((NU + d) / 2) - special.gammaln(NU / 2) - d / 2 * np.log(NU)
            each = each - (NU + d) / 2 * np.log1p(distance[..., None] / NU)
            log_p = np.einsum("cn,cng->cg", used, each) + 2 * np.log(NU) - 0.1 * NU
            nu = NU[np.argmax(log_p + rng.gumbel(size=log_p.shape), axis=1)]
            w = rng.gamma((nu[:, None] + d) / 2, 2 / (nu[:, None] + distance))
        for j in range(d):
            own = precision[:, j, j, None]
            centre = x[..., j] - np.einsum("cnd,cd->cn", x - mean[:, None], precision[:, j]) / own
            sd = 1 / np.sqrt(own * w)
            a, b = ((end[:, j] - centre) / sd for end in (low, high))
            sign = np.where(a > 0, -1, 1)
            ends = special.ndtr(sign * a), special.ndtr(sign * b)
            z = special.ndtri(ends[0] + rng.random(a.shape) * (ends[1] - ends[0]))
            x[..., j] = np.clip(centre + sd * sign * np.clip(z, -30, 30), low[:, j], high[:, j])
        if sweep >= sweeps // 3:
            yield mean, precision, nu


def likelihood(low, high, mean, precision, nu, rng, tries=20):
    """Of one row, over draws (L, ...): its numbers' density, times how often the rest falls in."""
    covariance = np.linalg.inv(precision)
    known = low == high
    k = known.sum()
    inverse = np.linalg.inv(covariance[:, known][:, :, known])
    residual = low[known] - mean[:, known]
    distance = np.einsum("li,lij,lj->l", residual, inverse, residual)
    log_f = np.linalg.slogdet(inverse)[1] / 2
    spread = np.ones((len(mean), tries))
    if nu is None:
        log_f += -distance / 2 - k / 2 * np.log(2 * np.pi)
    else:
        log_f += (
            special.gammaln((nu + k) / 2) - special.gammaln(nu / 2) - k / 2 * np.log(nu * np.pi)
        )
        log_f -= (nu + k) / 2 * np.log1p(distance / nu)
        spread = np.sqrt((nu + distance)[:, None] / rng.chisquare(nu[:, None] + k, spread.shape))
    slopes = covariance[:, ~known][:, :, known] @ inverse
    centre = mean[:, ~known] + np.einsum("lij,lj->li", slopes, residual)
    root = np.linalg.cholesky(np.linalg.inv(precision[:, ~known][:, :, ~known]))
    noise = rng.normal(size=(len(mean), tries, len(low) - k)) * spread[..., None]
    x = centre[:, None] + noise @ root.mT
    inside = ((low[~known] < x) & (x < high[~known])).all(axis=2)
    return np.mean(np.exp(log_f) * inside.mean(axis=1))


def left_out(X, bounds, y, folds, priors, heavy, chains, sweeps):
    """f (rows of the folds, N), each fold by chains of its own under its own prior."""
    low, high = ends_of(X, bounds)
    rng = np.random.default_rng(0)
    f = np.full((len(y), y.max() + 1), np.nan)
    shared = all(prior is priors[0] for prior in priors)
    for c in range(f.shape[1]):
        own = np.flatnonzero(y == c)
        for some in [range(len(folds))] if shared else np.arange(len(folds))[:, None]:
            used, which = np.unique([~np.isin(own, folds[i]) for i in some], False, True, axis=0)
            used = used.repeat(chains, axis=0)
            made = draws(low[own], high[own], used, priors[some[0]], heavy, sweeps, rng)
            fields = [
                np.array(field) if heavy or i < 2 else None
                for i, field in enumerate(zip(*made, strict=True))
            ]
            for i, start in zip(some, which * chains, strict=True):
                mine = [
                    x if x is None else np.concatenate(x[:, start : start + chains]) for x in fields
                ]
                for row in folds[i]:
                    f[row, c] = likelihood(low[row], high[row], *mine, rng)
    return f[np.concatenate(folds)]


def scipy_box(low, high, centre, shape, df):
    """Under a multivariate t: the density of a row's numbers, times the chance of its box."""
    known = low == high
    box = ~known & (np.isfinite(low) | np.isfinite(high))
    log_f = 0.0
    if known.any():
        block = shape[np.ix_(known, known)]
        log_f = stats.multivariate_t(centre[known], block, df).logpdf(low[known])
        residual = low[known] - centre[known]
        slopes = np.linalg.solve(block, shape[known]).T
        widen = (df + residual @ np.linalg.solve(block, residual)) / (df + known.sum())
        centre = centre + slopes @ residual
        shape = (shape - slopes @ shape[known]) * widen
        df += known.sum()
    if box.sum() == 1:
        law = stats.t(df, centre[box], np.sqrt(np.diag(shape)[box]))
        below, above = law.cdf(high[box]) - law.cdf(low[box]), law.sf(low[box]) - law.sf(high[box])
        return log_f + np.log(below if low[box] < centre[box] else above).item()
    law = stats.multivariate_t(centre[box], shape[np.ix_(box, box)], df)
    return log_f + np.log(law.cdf(high[box], lower_limit=low[box], maxpts=10**5, random_state=0))
