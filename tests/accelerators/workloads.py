"""Work that is run on the CPU, so that each program that it dispatches can be compiled anew."""

import re
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import jsetclass as jsc

BLOCKS = [0, 0, 1, 2]
Y = np.repeat(np.arange(4), [409, 414, 41, 18])
_rng = np.random.default_rng(0)
X = 20 + _rng.normal(size=(4, 3))[Y] + _rng.standard_t(8, size=(len(Y), 3))
WITH_MISSING = np.where(_rng.random(X.shape) < [0.1, 0.1, 0], np.nan, X)

GROUPS = np.arange(len(Y)) // 3


def counts(x):
    mean = numpyro.sample("mean", dist.LogNormal(3, 1).expand([x.shape[1]]).to_event(1))
    numpyro.sample("x", dist.Poisson(mean), obs=x)


def correlated(x):
    d = x.shape[1]
    mean = numpyro.sample("mean", dist.Normal(20, 5).expand([d]).to_event(1))
    scale = numpyro.sample("scale", dist.HalfNormal(2).expand([d]).to_event(1))
    shared = numpyro.sample("shared", dist.HalfNormal(1))
    numpyro.sample("x", dist.MultivariateNormal(mean, np.eye(d) * scale**2 + shared), obs=x)


def joint_mixture(x, y):
    mean = numpyro.sample("mean", dist.Normal(20, 5).expand([4, x.shape[1]]))
    with numpyro.plate("rows", len(x), dim=-2):
        is_wide = numpyro.sample("is_wide", dist.Bernoulli(0.1))
        numpyro.sample("x", dist.Normal(mean[y], 1 + is_wide).mask(~jnp.isnan(x)), obs=x)


def fit_and_predict(rows, groups=None, y=Y, **settings):
    clf = jsc.BayesSetClassifier(
        BLOCKS, progress=False, **jsc.PAPER | {"outlier_level": 0.01} | settings
    )
    clf.fit(rows, y, groups).predict_table(rows[:100_000])
    clf.predict_p_values(rows[:100])


def fit_few_rows(rows, model, **more):
    """In groups, so that some folds are reweighted and some refitted."""
    fit_and_predict(
        rows[::9], np.arange(98) // 2, Y[::9], family=model, chains=2, draws=25, warmup=20, **more
    )


def large_fit():
    y = np.resize(Y, 10**6)
    fit_and_predict(np.resize(X, (len(y), 3)) + _rng.normal(size=(len(y), 3)), y=y)


def large_ensemble():
    y = np.resize(Y, 3000)
    fit_and_predict(np.resize(X, (len(y), 3)) + _rng.normal(size=(len(y), 3)), y=y, family="auto")


def tuning_from_numpy():
    proba = jsc.models.class_proba(jsc.models.leave_one_out(X, Y, 4))
    jsc.tuning.grid(proba, Y, BLOCKS, np.linspace(0, 1, 200), np.geomspace(0.01, 100, 2000))
    jsc.tuning.choose_mass(proba, Y)
    jsc.tuning.regress_c(proba, Y, X[:, 0])


def manual():
    page = (Path(__file__).parents[2] / "docs/how-to/studies.md").read_text(encoding="utf-8")
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {"print": id})


# The samplers' kernels are dear to run on a CPU in an accelerator's shapes, so they draw less.
FEW = {"draws": 100, "warmup": 100}
WORKLOADS = {
    "the manual's studies": manual,
    "normal fit by NUTS": partial(fit_and_predict, X),
    "normal fit by NUTS, a million rows": large_fit,
    "normal fit by NUTS, groups": partial(fit_and_predict, X, GROUPS),
    "missing values by NUTS": partial(fit_and_predict, WITH_MISSING, **FEW),
    "Student-t by NUTS": partial(fit_and_predict, X, family="student", **FEW),
    "auto": large_ensemble,
    "custom model of counts": partial(fit_few_rows, X.round(), counts),
    "custom model with a covariance": partial(fit_few_rows, X, correlated),
    "joint model": partial(fit_few_rows, WITH_MISSING, joint_mixture, joint=True),
    "tuning from NumPy": tuning_from_numpy,
}
# The gradient of NumPyro's multivariate normal has a scatter, which is the model's and not ours.
# So has the gradient of any index.
MAY_SCATTER = {"custom model with a covariance", "joint model", "pipeline: gradient of soft sets"}
