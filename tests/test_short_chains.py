"""Many short chains, as an accelerator wants them."""

import numpy as np
import oracles
import pytest
from scipy import special

from jsetclass import models
from jsetclass.models._chains import diagnose, superchains

X, Y = oracles.blobs(np.random.default_rng(0), [40, 25], d=2, gap=1.0)


def test_nuts_on_256_chains_of_16_draws_gives_the_closed_form():
    model, found = models.fit(X, Y, chains=256, draws=16)
    assert model.draws()["mean"].shape == (256, 16, 2, 2)
    assert not model.health.poor().any() and model.health.ess.min() > 1000
    right = special.softmax(oracles.refit_everything(X, Y), axis=1)
    assert np.abs(models.class_proba(found.log_f) - right).max() < 0.02


@pytest.mark.parametrize(
    ("inference", "family"),
    [("gibbs", "normal"), pytest.param("nuts", "student", marks=pytest.mark.slow)],
)
def test_short_chains_with_missing_values_agree_with_long_ones(inference, family):
    incomplete = X.copy()
    incomplete[::7, 0], incomplete[3::7, 1] = np.nan, np.nan
    model, short = models.fit(
        incomplete, Y, family=family, inference=inference, chains=256, draws=16
    )
    long = models.fit(incomplete, Y, family=family, inference="gibbs")[1]
    assert not model.health.poor().any()
    assert np.abs(models.class_proba(short.log_f) - models.class_proba(long.log_f)).max() < 0.03


def sticky_chains(rho):
    """Stationary, but too slow to mix in 16 draws."""
    rng = np.random.default_rng(1)
    theta = rng.normal(size=(1, 256, 16, 3))
    for t in range(1, 16):
        theta[:, :, t] = rho * theta[:, :, t - 1] + np.sqrt(1 - rho**2) * theta[:, :, t]
    return theta


def test_nested_r_hat_passes_sticky_chains_and_fails_those_that_recall_their_start():
    calm = np.zeros((1, 256), int)
    theta = sticky_chains(0.9)
    health = diagnose(theta, calm)
    worth = 256 * 16**2 / np.sum(0.9 ** np.abs(np.subtract.outer(range(16), range(16))))
    assert not health.poor() and health.ess[0] == pytest.approx(worth, rel=0.25)
    start = np.linspace(-1, 1, 8)[np.arange(256) % superchains(256, 16), None, None]
    assert diagnose(theta + start, calm).poor()
    assert diagnose(theta * np.exp(start), calm).poor()
