import jax
import numpy as np
import oracles
import pytest
from scipy import stats

from jsetclass import metrics

SETS = np.array([[1, 0, 0], [1, 1, 0], [0, 0, 0], [0, 1, 1], [1, 0, 0]], bool)
Y, BLOCKS = np.array([0, 0, 0, 1, 1]), np.array([0, 0, 1])


def test_rates_equal_counting_also_under_jit():
    rng = np.random.default_rng(0)
    sets, y, weights = (
        rng.random((200, 3)) < 0.5,
        rng.integers(3, size=200),
        np.array([0.2, 0.7, 0.1]),
    )
    expected = oracles.rates(sets, y, BLOCKS, weights)
    np.testing.assert_allclose(metrics.non_reward_rates(sets, y, BLOCKS, weights), expected)
    np.testing.assert_allclose(
        jax.jit(metrics.non_reward_rates)(sets, y, BLOCKS, weights), expected, rtol=1e-5
    )


def test_weightings():
    y = [0, 0, 0, 1]
    np.testing.assert_allclose(metrics.class_weights("observation", y, 2), [0.75, 0.25])
    np.testing.assert_allclose(metrics.class_weights("class", y, 2), [0.5, 0.5])
    np.testing.assert_allclose(metrics.class_weights("rare", y, 2), [0.25, 0.75])
    np.testing.assert_allclose(metrics.class_weights("rare", y, 2, frequency=[1, 9]), [0.9, 0.1])


def test_an_absent_class_has_no_rows_and_spoils_no_mean():
    coverage = metrics.coverage_by_class(SETS, Y)
    np.testing.assert_allclose(coverage.rate, [2 / 3, 1 / 2, np.nan])
    assert coverage.text()[2] == "no rows"
    assert metrics.non_reward_rates(SETS, Y, BLOCKS, [1 / 3] * 3)[2] == pytest.approx(
        (1 / 3 + 1 / 2) / 2
    )


def test_coverage_by_block_and_size():
    np.testing.assert_allclose(metrics.coverage_by_block(SETS, Y, BLOCKS).rate, [0.8, np.nan])
    np.testing.assert_allclose(metrics.coverage_by_size(SETS, Y).rate, [0, 0.5, 1, np.nan])
    np.testing.assert_allclose(metrics.size_distribution(SETS), [0.2, 0.4, 0.4, 0])


def test_intervals_equal_scipys_wilson():
    found = metrics.non_reward_intervals(SETS, Y, BLOCKS, level=0.9)
    for missed, low, high in zip([4, 3, 2, 1], found.low, found.high, strict=True):
        assert (low, high) == pytest.approx(stats.binomtest(missed, 5).proportion_ci(0.9, "wilson"))


def test_table_of_class_against_set():
    table = metrics.set_table(SETS, Y)
    assert table.sets.astype(int).tolist() == [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 1]]
    assert table.counts.tolist() == [[1, 1, 1, 0], [0, 1, 0, 1], [0, 0, 0, 0]]
