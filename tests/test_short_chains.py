"""Many short chains, as an accelerator wants them."""

import numpy as np
import oracles
import pytest
from scipy import special

from jsetclass import models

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
