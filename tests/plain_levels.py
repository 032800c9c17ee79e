"""The default prior of ``covariance_by``, stratum by stratum and with dense matrices.

It shares no code and no fitted value with the package. A stratum is a pair (level, class).
"""

import itertools

import numpy as np
import oracles
from scipy import linalg, special


def likeliest_excess(scatters, freedoms):
    """The e for which Wishart scatters are likeliest under InverseWishart(e + d + 1, e I)."""
    d = len(scatters[0])

    def evidence(e):
        df = e + d + 1
        return sum(
            special.multigammaln((df + f) / 2, d)
            - special.multigammaln(df / 2, d)
            + df / 2 * d * np.log(e)
            - (df + f) / 2 * np.linalg.slogdet(e * np.eye(d) + scatter)[1]
            for scatter, f in zip(scatters, freedoms, strict=True)
        )

    return oracles.likeliest(evidence)


def standardised(scatter, covariance):
    root = np.linalg.inv(linalg.sqrtm(covariance))
    return root @ scatter @ root


def covariances(scatter, freedom):
    """Each level's size, and each stratum's expected covariance and what that is worth."""
    n_levels, n_classes, d, _ = scatter.shape
    strata = list(itertools.product(range(n_levels), range(n_classes)))
    of_level, f = scatter.sum(1), freedom.sum(1)
    traces = np.trace(of_level, axis1=1, axis2=2)
    size = (1 + traces / traces.sum() * f.sum()) / (1 + f)
    e = likeliest_excess(of_level / size[:, None, None], f)
    level = [(size[g] * e * np.eye(d) + of_level[g]) / (e + f[g]) for g in range(n_levels)]

    own = np.reshape([standardised(scatter[s], level[s[0]]) for s in strata], scatter.shape)
    e = likeliest_excess(own.sum(0), freedom.sum(0))
    shape, support = {}, {}
    for g, c in strata:
        support[g, c] = e + np.delete(freedom[:, c], g).sum()
        shape[g, c] = (e * np.eye(d) + np.delete(own[:, c], g, 0).sum(0)) / support[g, c]

    e = likeliest_excess([standardised(own[s], shape[s]) for s in strata], freedom.ravel())
    worth = [min(e, support[g, c], (1 + f[g]) * max(d, 3)) for g, c in strata]
    roots = [linalg.sqrtm(own) for own in level]
    return size, [roots[g] @ shape[g, c] @ roots[g] for g, c in strata], worth


def predicted_means(means, precision, level, c, between):
    """Each stratum's mean given the others', by a normal model of class, level and own effects."""
    d = means.shape[1]
    seen = precision > 0
    Z = np.eye(level.max() + 1)[level][seen]
    variances = [(between, 0.2)]
    for _ in range(3):
        of_levels, of_strata = variances[-1]
        shared = between * (c[:, None] == c) + of_levels * (level[:, None] == level)
        noisy = shared + np.diag(of_strata + 1 / np.where(seen, precision, 1))
        inverse = np.linalg.inv(noisy[np.ix_(seen, seen)])
        # MacKay's rule: the effects' sum of squares over their effective number.
        shifts, own = of_levels * Z.T @ inverse @ means[seen], of_strata * inverse @ means[seen]
        variances.append(
            (
                (0.5 + np.sum(shifts**2) / d) / (1 + of_levels * np.trace(Z.T @ inverse @ Z)),
                (0.1 + np.sum(own**2) / d) / (1 + of_strata * np.trace(inverse)),
            )
        )
    for j in range(len(means)):
        rest = np.flatnonzero(seen & (np.arange(len(means)) != j))
        weights = np.linalg.solve(noisy[np.ix_(rest, rest)], shared[rest, j])
        yield weights @ means[rest], shared[j, j] - weights @ shared[rest, j] + variances[-1][1]


def level_priors(X, y, level, n_levels):
    """One ``oracles.Prior`` for each stratum, level by level."""
    d, n_classes = X.shape[1], y.max() + 1
    stratum = level * n_classes + y
    pooled = oracles.default_prior(X, stratum)
    root = linalg.sqrtm(pooled.scale / (pooled.df - d - 1))
    Z = (X - pooled.mean) @ np.linalg.inv(root)

    rows = [Z[stratum == s] for s in range(n_levels * n_classes)]
    counts = np.array([len(own) for own in rows])
    means = np.array([own.sum(0) / max(len(own), 1) for own in rows])
    scatter = [(own - mean).T @ (own - mean) for own, mean in zip(rows, means, strict=True)]
    freedom = np.maximum(counts - 1, 0).reshape(n_levels, n_classes)
    size, expected, worth = covariances(np.reshape(scatter, (*freedom.shape, d, d)), freedom)

    g, c = np.divmod(np.arange(len(rows)), n_classes)
    predicted = predicted_means(means, counts / size[g], g, c, 1 / pooled.kappa)
    return [
        oracles.Prior(
            pooled.mean + root @ mean,
            size[g[s]] / variance,
            worth[s] + d + 1,
            worth[s] * root @ expected[s] @ root,
        )
        for s, (mean, variance) in enumerate(predicted)
    ]
