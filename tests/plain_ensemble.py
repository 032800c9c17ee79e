"""A saved ensemble's log f, one row at a time, from the manual's page on the format and SciPy."""

import numpy as np
from scipy import special, stats


def centres_of(density, c):
    points, first, count = (density["centres"][key] for key in ("points", "first_block", "count"))
    return points[first[c] :].reshape(-1, points.shape[2])[: count[c]]


def student_t(density, given, x, seen):
    for c, whitening in enumerate(density["whitening"]):
        scale = np.linalg.inv(whitening.T @ whitening)[np.ix_(seen, seen)]
        centres = centres_of(density, c) if density["centres"] else np.zeros((1, len(x)))
        offsets = (x - given @ density["trend"][c] - centres)[:, seen]
        terms = np.ravel(stats.multivariate_t(shape=scale, df=density["nu"][c]).logpdf(offsets))
        yield special.logsumexp(terms, b=1 / len(terms))


def l1_kernels(density, given, x, seen):
    for c, width in enumerate(density["width"]):
        offsets = (x - given @ density["trend"][c] - centres_of(density, c)) / width
        terms = (seen.sum() + np.abs(offsets[:, seen]).sum(axis=1)) ** -(seen.sum() + 5.0)
        yield np.log(terms.mean() / width[seen].prod())


def histograms(density, given, x, seen):
    for c, trend in enumerate(density["trend"]):
        each = zip(x - given @ trend, density["knots"], density["log_ratio"][..., c], strict=True)
        yield np.nansum([np.interp(*trait) for trait in each])


def logistic(density, given, x, seen):
    return np.append(1, np.nan_to_num(x - given[1:] @ density["slopes"])) @ density["coefficients"]


def forest(density, given, x, seen):
    def votes(node):
        while node >= 0:
            value = (x - given[1:] @ density["slopes"])[density["trait"][node]]
            side = value > density["threshold"][node] or (
                np.isnan(value) and density["if_missing"][node]
            )
            node = density["children"][node, int(side)]
        return density["votes"][~node]

    return np.log(np.mean(list(map(votes, density["roots"])), axis=0) + FOREST_FLOOR)


def frequencies(density, given, x, seen):
    sizes = density["category_counts"]
    places = x[-len(sizes) :] + np.cumsum(sizes) - sizes
    return density["log_proba"][places[~np.isnan(places)].astype(int)].sum(axis=0)


FOREST_FLOOR = 0.03
DENSITIES = (student_t, l1_kernels, histograms, logistic, forest, frequencies)


def with_indicators(x, indicators):
    numbers, codes = np.split(x, [len(x) - len(indicators["usual"])])
    marks = list(zip(indicators["trait"], indicators["code"], indicators["share"], strict=True))
    known = {*enumerate(indicators["usual"]), *((trait, code) for trait, code, _ in marks)}
    own = [codes[t] == code if (t, codes[t]) in known else share for t, code, share in marks]
    return np.append(numbers, own)


def transformed(x, transform):
    u, k = (x - transform["start"]) / transform["length"], transform["curvature"]
    inside = np.clip(u, 0, 1)
    bent = np.where(k == 0, inside, np.log1p(k * inside) / np.where(k == 0, 1, k))
    return (bent + (u - inside) / (1 + k * inside) - transform["centre"]) / transform["spread"]


def score(learner, given, x):
    if learner["indicators"]:
        x = with_indicators(x, learner["indicators"])
    if learner["transform"]:
        x = transformed(x, learner["transform"])
    if np.isnan(x).all():
        return 0
    (density,) = (one for one in DENSITIES if one.__name__ == learner["density"]["kind"])
    log_f = np.array(list(density(learner["density"], given, x, ~np.isnan(x))))
    return -learner["score_limit"] * np.log1p((log_f.max() - log_f) / learner["score_limit"])


def log_f(model, row):
    """Up to a constant. The row holds the covariates, and then the columns of X as numbers."""
    scaling, ensemble = model["scaling"], model["predictor"]
    q = scaling["covariate_count"]
    z = (row[scaling["columns"]] - scaling["centre"]) / scaling["spread"]
    codes = row[q + model["categories"]["columns"]] if model["categories"] else []
    given, x = np.append(1, z[:q]), np.append(z[q:], codes)
    if np.isnan(x).all():
        return np.zeros(len(model["class_counts"]))
    present = np.sum(~np.isnan(x))
    cases = [
        case for case in sorted(ensemble["weights"]) if (case == len(x)) == (present == len(x))
    ]
    weights = ensemble["weights"][min(cases, key=lambda case: abs(case - present))]
    pairs = zip(weights, ensemble["learners"], strict=True)
    return sum(weight * score(learner, given, x) for weight, learner in pairs if weight)
