"""Models of the kinds in NumPyro's own examples, written the usual way, beside real refits.

    python -m benchmarks.usual_models [NAME ...]

Each gets three simulated classes of 40 rows, in five folds. The refits are NumPyro's NUTS on every
class without the first fold, and that fold's probabilities are compared.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, log_likelihood
from numpyro.infer.reparam import LocScaleReparam
from scipy import special

from jsetclass import models

Y = np.arange(120) % 3
FOLD = np.arange(120) // 3 % 5
rng = np.random.default_rng(0)
NORMAL = 0.7 * Y[:, None] + rng.standard_normal((120, 4))
COVARIATES = rng.standard_normal((120, 3))
TWO_HUMPS = NORMAL[:, :1] + 4 * rng.integers(2, size=(120, 1))
SERIES = np.cumsum(rng.standard_normal((120, 6)) * (1 + 0.3 * Y[:, None]), axis=1) / 2
COUNTS = rng.poisson(rng.gamma(4, 0.5 + 0.4 * Y[:, None], (120, 2)))
ENUMERATE = {"enumerate": "parallel"}


def number_rows(x: Any) -> None:
    mean, sd = sample("mean", dist.Normal(0, 5)), sample("sd", dist.HalfCauchy(2))
    with plate("rows", len(x)):
        sample("x", dist.Normal(mean, sd), obs=x)


def matrix_rows(x: Any) -> None:
    across, down = (sample(name, dist.Normal(0, 2).expand([2])) for name in ("across", "down"))
    sample("x", dist.Normal(across + down[:, None], 1).to_event(2), obs=x)


def masked_by_handler(x: Any) -> None:
    mean, is_seen = sample("mean", dist.Normal(0, 5).expand([4])), ~jnp.isnan(x)
    with handlers.mask(mask=is_seen):
        sample("x", dist.Normal(mean, 1), obs=jnp.where(is_seen, x, 0))


def masked_distribution(x: Any) -> None:
    with plate("traits", 4):
        mean, sd = sample("mean", dist.Normal(0, 5)), sample("sd", dist.LogNormal(0, 1))
        with plate("rows", len(x)):
            sample("x", dist.Normal(mean, sd).mask(~jnp.isnan(x)), obs=x)


def _humps() -> tuple[Any, Any]:
    means = dist.TransformedDistribution(
        dist.Normal(0, 2).expand([2]), dist.transforms.OrderedTransform()
    )
    return sample("shares", dist.Dirichlet(jnp.full(2, 3.0))), sample("means", means)


def enumerated_mixture(x: Any) -> None:
    shares, means = _humps()
    with plate("rows", len(x)):
        z = sample("z", dist.Categorical(shares), infer=ENUMERATE)
        sample("x", dist.Normal(means[z], 1), obs=x[:, 0])


def mixture(x: Any) -> None:
    shares, means = _humps()
    sample(
        "x", dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(means, 1)), obs=x[:, 0]
    )


def occupancy(x: Any) -> None:
    present, seen = (sample(name, dist.Beta(2, 2)) for name in ("present", "seen"))
    with plate("rows", len(x), dim=-2):
        z = sample("z", dist.Bernoulli(present), infer=ENUMERATE)
        with plate("visits", 4):
            sample("x", dist.Bernoulli(jnp.where(z, seen, 0.02)), obs=x)


def occupancy_by_hand(x: Any) -> None:
    present, seen = (sample(name, dist.Beta(2, 2)) for name in ("present", "seen"))
    either = [dist.Bernoulli(p).log_prob(x).sum(axis=1) for p in (seen, 0.02)]
    factor("x", jnp.logaddexp(jnp.log(present) + either[0], jnp.log1p(-present) + either[1]))


def autoregression(x: Any) -> None:
    slope, sd = sample("slope", dist.Normal(0, 1)), sample("sd", dist.HalfNormal(2))

    def step(before: Any, now: Any) -> tuple[Any, None]:
        return sample("x", dist.Normal(slope * before, sd), obs=now), None

    scan(step, x[:, 0], x[:, 1:].T)


def smoothing(x: Any) -> None:
    share, sd = sample("share", dist.Beta(2, 2)), sample("sd", dist.HalfNormal(2))

    def step(level: Any, _: Any) -> tuple[Any, None]:
        now = sample("x", dist.Normal(level, sd))
        return share * now + (1 - share) * level, None

    with handlers.condition(data={"x": x.T}):
        scan(step, jnp.zeros(len(x)), None, length=6)


def forward_algorithm(x: Any) -> None:
    stays, high = sample("stays", dist.Beta(4, 2)), sample("high", dist.HalfNormal(2))
    moves = jnp.log(jnp.array([[stays, 1 - stays], [1 - stays, stays]]))

    def step(log_p: Any, now: Any) -> tuple[Any, None]:
        seen = dist.Normal(jnp.array([-high, high]), 1).log_prob(now[:, None])
        return jax.nn.logsumexp(log_p[:, :, None] + moves, axis=1) + seen, None

    log_p = jax.lax.scan(step, jnp.full((len(x), 2), jnp.log(0.5)), x.T)[0]
    factor("x", jax.nn.logsumexp(log_p, axis=1))


def correlated(x: Any) -> None:
    mean, sd = (
        sample("mean", dist.Normal(0, 5).expand([4])),
        sample("sd", dist.LogNormal().expand([4])),
    )
    root = deterministic("root", sd[:, None] * sample("shape", dist.LKJCholesky(4, 2.0)))
    sample("x", dist.MultivariateNormal(mean, scale_tril=root), obs=x)


def robust_regression(x: Any, covariates: Any) -> None:
    slopes, level = sample("slopes", dist.Normal().expand([3])), sample("level", dist.Normal(0, 5))
    law = dist.StudentT(sample("nu", dist.Gamma(2, 0.1)), level + covariates @ slopes, 1)
    sample("x", law, obs=x[:, 0])


def sparse_regression(x: Any, covariates: Any) -> None:
    scales = sample("global", dist.HalfNormal(0.5)) * sample("local", dist.HalfNormal().expand([3]))
    slopes = scales * sample("raw", dist.Normal().expand([3]))
    sample("x", dist.Normal(sample("level", dist.Normal(0, 5)) + covariates @ slopes), obs=x[:, 0])


@partial(handlers.reparam, config={"means": LocScaleReparam(0)})
def hierarchy(x: Any) -> None:
    centre, sd = sample("centre", dist.Normal(0, 5)), sample("sd", dist.HalfNormal(1))
    with plate("traits", 4):
        means = sample("means", dist.Normal(centre, sd))
    sample("x", dist.Normal(means).to_event(1), obs=x)


def ordinal(x: Any) -> None:
    ordered = dist.transforms.OrderedTransform()
    cuts = sample("cuts", dist.TransformedDistribution(dist.Normal().expand([3]), ordered))
    sample("x", dist.OrderedLogistic(jnp.zeros(len(x)), cuts), obs=x[:, 0].astype(int))


def zero_inflated(x: Any) -> None:
    gate, rate = sample("gate", dist.Beta(2, 4)), sample("rate", dist.Gamma(2, 0.5))
    sample("x", dist.ZeroInflatedPoisson(gate, rate), obs=x[:, 0].astype(int))


def negative_binomial(x: Any) -> None:
    mean = sample("mean", dist.LogNormal(1, 1).expand([2]))
    sample("x", dist.NegativeBinomial2(mean, sample("size", dist.LogNormal(1, 1))), obs=x)


def censored_survival(x: Any) -> None:
    law = dist.Weibull(sample("scale", dist.LogNormal()), sample("shape", dist.LogNormal(0, 0.5)))
    outlived = -((x[:, 0] / law.scale) ** law.concentration)
    factor("x", jnp.where(x[:, 1] > 0, law.log_prob(x[:, 0]), outlived))


def composition(x: Any) -> None:
    sample("x", dist.Dirichlet(sample("sizes", dist.LogNormal(1, 1).expand([4]))), obs=x)


def directions(x: Any) -> None:
    towards = sample("towards", dist.Normal(0.5, 1))
    sample("x", dist.VonMises(towards, sample("focus", dist.Gamma(3, 1))), obs=x[:, 0])


def gaussian_process(x: Any) -> None:
    length, size = (sample(name, dist.LogNormal()) for name in ("length", "size"))
    apart = jnp.abs(jnp.arange(6.0)[:, None] - jnp.arange(6.0))
    kernel = size * jnp.exp(-apart / length) + 0.1 * jnp.eye(6)
    sample("x", dist.MultivariateNormal(jnp.zeros(6), kernel), obs=x)


def latent_for_each_row(x: Any) -> None:
    mean = sample("mean", dist.Normal(0, 5))
    with plate("rows", len(x)):
        sample("x", dist.Normal(sample("z", dist.Normal(mean))), obs=x[:, 0])


def hidden_states_in_scan(x: Any) -> None:
    stays = sample("stays", dist.Beta(4, 2))

    def step(state: Any, now: Any) -> tuple[Any, None]:
        with plate("rows", len(x)):
            chance = jnp.where(state, stays, 1 - stays)
            state = sample("state", dist.Bernoulli(chance), infer=ENUMERATE)
            sample("x", dist.Normal(2 * state - 1), obs=now)
        return state, None

    scan(step, jnp.zeros(len(x), int), x.T)


def minibatches(x: Any) -> None:
    mean = sample("mean", dist.Normal(0, 5))
    with plate("rows", len(x), subsample_size=min(len(x), 10)) as some:
        sample("x", dist.Normal(mean), obs=x[some, 0])


class Case(NamedTuple):
    """``by_hand`` is the same model for the refits, where NumPyro would need funsor."""

    model: Callable[..., None]
    X: np.ndarray
    covariates: Any = None
    by_hand: Any = None
    rows_last: bool = False
    target_accept_prob: float | None = None


GAPS = np.where(rng.random(NORMAL.shape) < 0.15, np.nan, NORMAL)
VISITS = (rng.random((120, 4)) < (0.3 + 0.25 * Y[:, None]) * (rng.random((120, 1)) < 0.7)) * 1.0
TIMES = np.exp(NORMAL[:, 0] / 2)
CASES = {
    "number_rows": Case(number_rows, NORMAL[:, 0]),
    "matrix_rows": Case(matrix_rows, NORMAL.reshape(120, 2, 2)),
    "masked_by_handler": Case(masked_by_handler, GAPS),
    "masked_distribution": Case(masked_distribution, GAPS),
    "enumerated_mixture": Case(enumerated_mixture, TWO_HUMPS, by_hand=mixture),
    "occupancy": Case(occupancy, VISITS, by_hand=occupancy_by_hand),
    "autoregression": Case(autoregression, SERIES, rows_last=True),
    "smoothing": Case(smoothing, SERIES, rows_last=True),
    "forward_algorithm": Case(forward_algorithm, SERIES),
    "correlated": Case(correlated, NORMAL),
    "robust_regression": Case(robust_regression, NORMAL, COVARIATES),
    "sparse_regression": Case(sparse_regression, NORMAL, COVARIATES),
    "hierarchy": Case(hierarchy, NORMAL, target_accept_prob=0.99),
    "ordinal": Case(ordinal, np.digitize(NORMAL, [0, 0.7, 1.4])),
    "zero_inflated": Case(zero_inflated, COUNTS * (rng.random((120, 1)) < 0.7)),
    "negative_binomial": Case(negative_binomial, COUNTS),
    "censored_survival": Case(
        censored_survival, np.column_stack([TIMES.clip(0, 2.5), TIMES < 2.5])
    ),
    "composition": Case(composition, special.softmax(NORMAL * [1, 0.5, 0, 0.2], axis=1)),
    "directions": Case(directions, np.angle(np.exp(0.7j * NORMAL))),
    "gaussian_process": Case(gaussian_process, SERIES),
    "latent_for_each_row": Case(latent_for_each_row, NORMAL),
    "hidden_states_in_scan": Case(hidden_states_in_scan, SERIES),
    "minibatches": Case(minibatches, NORMAL),
}


def refitted(case: Case) -> np.ndarray:
    """log f of the first fold's rows."""
    model, columns = case.by_hand or case.model, []
    tables = [jnp.asarray(own, float) for own in (case.X, case.covariates) if own is not None]
    kernel = NUTS(model, target_accept_prob=0.9)
    chain = MCMC(kernel, num_warmup=500, num_samples=8000, progress_bar=False, jit_model_args=True)
    for c in range(3):
        chain.run(jax.random.key(c), *(own[(c == Y) & (FOLD > 0)] for own in tables))
        log_f = log_likelihood(model, chain.get_samples(), *(own[FOLD == 0] for own in tables))["x"]
        log_f = np.swapaxes(log_f, 1, -1) if case.rows_last else np.asarray(log_f)
        log_f = log_f.reshape(*log_f.shape[:2], -1).sum(axis=2)
        columns.append(special.logsumexp(log_f, axis=0) - np.log(len(log_f)))
    return np.transpose(columns)


def verdict(case: Case) -> str:
    try:
        log_f, info = models.cross_validate(
            case.X,
            Y,
            3,
            case.model,
            covariates=case.covariates,
            folds=FOLD,
            target_accept_prob=case.target_accept_prob,
        )
    except ValueError as error:
        return f"refused: {error}"
    error = np.abs(special.softmax(log_f[FOLD == 0], 1) - special.softmax(refitted(case), 1))
    return f"{info.reliable.mean():.0%} reliable; probabilities within {error.max():.3f}"


def main(names: list[str]) -> None:
    for name in names or CASES:
        print(f"{name}: {verdict(CASES[name])}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
