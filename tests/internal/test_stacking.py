"""The ensemble's weights. No public call shows the scores that they are fitted to."""

import numpy as np
import pytest
from scipy import optimize, special
from test_auto import X, Y

from jsetclass import models
from jsetclass.models.ensemble import _fit, _folds, _stacking


def test_the_weights_are_scipys_minimum():
    rng = np.random.default_rng(4)
    y, counts = rng.integers(3, size=200), np.array([5, 3, 2])
    log_f = rng.normal(size=(4, 200, 3)) + np.array([1, 2, 0, -1])[:, None, None] * np.eye(3)[y]

    def loss(w):
        log_p = special.log_softmax(np.tensordot(w, log_f, 1) + np.log(counts), axis=1)
        return 15 * np.sum((w - 1 / 8) ** 2) - log_p[np.arange(200), y].sum()

    right = optimize.minimize(loss, np.ones(4), bounds=[(0, None)] * 4).x
    found = _stacking.best_weights(_stacking.Scored.of(log_f, y, counts), np.ones(200))
    np.testing.assert_allclose(found, right, atol=2e-3)
    assert found[3] == 0


@pytest.mark.parametrize("all_are_weighed", [True, False])
def test_a_groups_fold_is_a_fit_on_the_other_groups(all_are_weighed, monkeypatch):
    """Real weights rest on nested folds, so these only count the rows that they were shown.

    Rows past those that are weighed get their folds by another path.
    """

    def counted(scored, share, start=None):
        seen = np.count_nonzero(share) if all_are_weighed else 200
        return np.full(len(scored.lead), seen / 2000)

    for module in (_fit, _folds):
        monkeypatch.setattr(module, "best_weights", counted)
    if not all_are_weighed:
        monkeypatch.setattr(_folds.FoldedRows, "trial_rows", lambda table, _: table.rows[:100])
    groups = np.arange(len(Y)) // 3 % 8
    out = groups == 5
    found = models.fit(X, Y, family="auto", groups=groups)[1].log_f[out]
    others = models.fit(X[~out], Y[~out], family="auto", groups=groups[~out])[0]
    expected = others.log_likelihood(X[out]).log_f
    np.testing.assert_allclose(*special.log_softmax([found, expected], axis=2), atol=2e-3)
