"""A fit with no settings is safe, and the paper's is one word away. Rows are simulated."""

import pickle
import runpy
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
import stored_cases
from scipy import special
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB

import jsetclass as jsc
from jsetclass import models, rewards, tuning

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
Exact = partial(jsc.BayesSetClassifier, inference="exact")
Wrapped = partial(jsc.SetClassifier, LogisticRegression())
BLOCKS = np.array([0, 0, 1])


def birds(counts, seed=0, step=1.5):
    y = np.repeat(np.arange(len(counts)), counts)
    noise = np.random.default_rng(seed).normal(size=(len(y), 2))
    return pd.DataFrame(noise + step * y[:, None] + [60, 15], columns=["wing", "bill"]), y


def missed(sets, y):
    return ~np.asarray(sets)[np.arange(len(y)), y]


def true_proba(rng, n):
    y = rng.integers(3, size=n)
    return special.softmax(-((rng.normal(1.2 * y)[:, None] - [0, 1.2, 2.4]) ** 2) / 2, axis=1), y


@pytest.mark.parametrize(
    ("settings", "family", "inference"),
    [
        ({}, "auto", "exact"),
        ({"weights": "class", "criterion": "exact"}, "auto", "exact"),
        ({"reward": rewards.Threshold(0.2)}, "auto", "exact"),
        ({"inference": "exact"}, "normal", "exact"),
        ({"chains": 4}, "normal", "nuts"),
        (jsc.PAPER, "normal", "nuts"),
    ],
)
def test_the_family_yields_to_what_is_given(settings, family, inference):
    model = jsc.BayesSetClassifier(**settings).fit(*birds([12, 12])).model_
    assert (model.family, model.inference) == (family, inference)


def test_the_papers_settings_give_the_papers_sets():
    (X, y), (new, _) = birds([80, 80, 12]), birds([50] * 3, 1)
    new.iloc[0] *= 10
    clf = jsc.BayesSetClassifier(BLOCKS, **jsc.PAPER).fit(X, y)

    def rate(b):
        return missed(oracles.composite_sets(clf.loo_proba_, b / 2, b, BLOCKS), y).mean()

    b = clf.choice_.b
    assert rate(b) <= 0.05 < rate(b * 1.0001)
    expected = oracles.composite_sets(clf.predict_proba(new), b / 2, b, BLOCKS)
    np.testing.assert_array_equal(clf.predict_set(new), expected)


@pytest.mark.parametrize("settings", [{"criterion": "exact"}, {"reward": rewards.Threshold(0.9)}])
def test_nothing_widens_sets_that_are_not_tuned_for_coverage(settings):
    X, y = birds([60, 60, 10])
    clf = Exact(BLOCKS, **settings).fit(X, y)
    np.testing.assert_array_equal(clf.predict_set(X), clf.reward_.decide(clf.predict_proba(X)))
    with pytest.raises(ValueError, match="class_delta is for a b that is tuned for coverage"):
        clf.retune(class_delta=0.2)


@pytest.mark.parametrize("make", [Exact, Wrapped])
def test_ordinary_rows_get_a_name_and_close_calls_two(make):
    (X, y), (new, _) = birds([200, 200], step=3), birds([2000, 2000], 1, step=3)
    clf = make([0, 1]).fit(X, y)
    sets, proba = clf.predict_set(new), clf.predict_proba(new)
    assert np.mean(~sets.any(axis=1)) < 0.005
    close = proba.min(axis=1) >= 0.15
    assert close.any() and sets[close].all()


@pytest.mark.parametrize("make", [jsc.BayesSetClassifier, Exact, Wrapped])
def test_a_tenfold_slip_gets_no_name(make):
    X, y = birds([40, 40])
    clf = pickle.loads(pickle.dumps(make().fit(X, y)))
    with pytest.warns(jsc.JSetClassWarning, match="80 of 80 rows are outliers.*'wing'"):
        assert not clf.predict_set(X.assign(wing=10 * X.wing)).any()
    table = clf.predict_table(X[:2].assign(bill=[1.5, 15]))
    assert table["odd_trait"].tolist() == ["bill", ""] and table["set_size"].iloc[0] == 0
    assert clf.retune(outlier_level=None).predict_set(10 * X).any(axis=1).all()


@pytest.mark.parametrize("make", [Exact, Wrapped])
def test_the_rates_count_the_outliers(make):
    (X, y), (held, truth) = birds([300, 300]), birds([200, 200], 1)
    held.iloc[::20, 0] *= 10
    clf = make(class_delta=None).fit(X, y).calibrate(held, truth)
    rate = missed(clf.predict_set(held), truth).mean()
    assert rate > 0.05
    assert clf.rates().loc["covered", "rate"] == pytest.approx(rate) == clf.choice_.non_reward


def test_an_own_model_finds_slips_and_no_ordinary_rows_even_if_it_does_not_hold():
    rng, y = np.random.default_rng(0), np.arange(300) % 2
    for spread in (0.0, 0.3):
        X, new = rng.poisson((40 + 20 * y[:, None]) * rng.lognormal(0, spread, (2, 300, 2)))
        clf = jsc.BayesSetClassifier(family=stored_cases.counts).fit(X, y)
        assert np.mean(~clf.predict_set(new).any(axis=1)) < 0.02
        assert clf.predict_table(10 * new)["set_size"].gt(0).mean() < 0.3
        assert bool(clf.notes_) == bool(spread)


def test_left_out_rows_are_outliers_as_often_as_new_ones():
    (X, y), (new, _) = birds([1000] * 3), birds([3000] * 3, 1)
    clf = Exact(outlier_level=0.02).fit(X, y)
    left_out, true = (np.mean(~sets.any(axis=1)) for sets in (clf.loo_sets_, clf.predict_set(new)))
    assert left_out == pytest.approx(true, rel=0.3)


def test_the_floor_is_each_classs_own_conformal_b():
    X, y = birds([400, 40, 4, 4], step=0.8)
    clf = Exact(np.arange(4)).fit(X, y)
    own = clf.loo_proba_[np.arange(len(y)), y]
    threshold = own / (1 - own)  # with each class in a block of its own

    def conformal(rows, delta):
        return np.sort(threshold[rows])[int(delta * (rows.sum() + 1)) - 1]

    common = conformal(y >= 0, 0.05)
    floors = [conformal(rows, 0.15) for rows in (y == 0, y == 1, y > 1, y > 1)]
    np.testing.assert_allclose(clf.predict_b(X[:1])[0], np.minimum(common, floors), rtol=1e-4)
    assert clf.choice_.b == pytest.approx(common, rel=1e-4)
    assert (clf.predict_set(X) >= clf.retune(class_delta=None).predict_set(X)).all()


@pytest.mark.parametrize("make", [Exact, Wrapped])
def test_the_floor_covers_a_rare_class(make):
    new, truth = birds([1000, 1000], 99, step=1)
    found = {"auto": [], None: []}
    for seed in range(10):
        clf = make().fit(*birds([500, 25], seed, step=1))
        for floor, rates in found.items():
            rates.append(
                missed(clf.retune(class_delta=floor).predict_set(new), truth)[1000:].mean()
            )
    assert np.mean(found["auto"]) < 0.17 and np.mean(found[None]) > 0.35


def test_the_reported_rate_is_not_flattered_by_small_classes_floors():
    new, truth = birds([200] * 12, 99, step=0.7)
    rates = []
    for seed in range(20):
        clf = Exact(delta=0.06).fit(*birds([9] * 12, seed, step=0.7))
        rates.append([clf.choice_.non_reward, missed(clf.predict_set(new), truth).mean()])
    reported, true = np.mean(rates, axis=0)
    assert true > 0.015 and reported == pytest.approx(true, abs=0.01)


@pytest.mark.parametrize("weights", [None, np.array([1, 2, 3])])
def test_the_array_functions_cover_new_rows_from_few(weights):
    rng = np.random.default_rng(0)
    new, truth = true_proba(rng, 3000)
    share = (np.ones(3) if weights is None else weights / np.bincount(truth))[truth]
    rates = []
    for _ in range(200):
        proba, y = true_proba(rng, 20 if weights is None else 60)
        b = tuning.choose_b(proba, y, BLOCKS, 0.5, "covered", weights=weights).b
        found = (
            rewards.Composite(b / 2, b, BLOCKS),
            rewards.Threshold(tuning.choose_c(proba, y, weights=weights)),
            rewards.Adaptive(tuning.choose_mass(proba, y, weights=weights)),
        )
        rates.append([np.average(missed(one.decide(new), truth), weights=share) for one in found])
    assert all(0.015 < rate < 0.056 for rate in np.mean(rates, axis=0))


def test_unequal_weights_give_the_same_one_b_under_jit():
    proba, y = true_proba(np.random.default_rng(0), 200)

    def chosen(proba, weights):
        return tuning.choose_b(proba, y, BLOCKS, 0.5, "covered", 0.1, weights).b

    weights = np.array([1.0, 2, 5])
    assert jax.jit(chosen)(proba, weights) == pytest.approx(chosen(proba, weights), rel=1e-5)
    with pytest.warns(jsc.JSetClassWarning, match="class 2 has too few rows for its weight"):
        assert tuning.choose_b(proba[:40], y[:40], BLOCKS, 0.5, "covered", 0.05, [0, 0, 1]).b == 0


@pytest.mark.parametrize("place", [np.asarray, jnp.asarray])
def test_adaptive_sets_of_logits_that_are_far_too_sure(place):
    rng = np.random.default_rng(0)
    y = rng.integers(10, size=2000)
    proba = special.softmax(22 * (rng.normal(size=(2000, 10)) + 2.5 * np.eye(10)[y]), axis=1)
    ahead = np.sum(proba[:, None] * (proba[:, None] > proba[..., None]), axis=2)
    c = np.sort(ahead[np.arange(1000), y[:1000]])[950]
    assert 0 < 1 - c < 1e-7
    ours = rewards.Adaptive(tuning.choose_mass(place(proba[:1000]), y[:1000]))
    np.testing.assert_array_equal(ours.decide(place(proba[1000:])), ahead[1000:] <= c)


def test_an_estimators_adaptive_sets_of_probabilities_that_are_far_too_sure():
    (X, y), (new, truth) = birds([200] * 5), birds([400] * 5, 1)
    clf = jsc.SetClassifier(GaussianNB(), reward=rewards.Adaptive(None), delta=0.01)
    sets = clf.fit(np.tile(X, 10), y).predict_set(np.tile(new, 10))
    assert 1 - np.max(clf.reward_.c) < 1e-7
    assert sets.sum(axis=1).mean() < 3 and missed(sets, truth).mean() < 0.02


@pytest.mark.parametrize("run", [lambda f: f, jax.jit, lambda f: lambda x, y: f(jnp.array(x), y)])
def test_a_left_out_row_is_taken_out_of_its_classs_count(run):
    y = np.array([0, 0, 0, 1, 1, 2])
    log_f = np.random.default_rng(0).normal(size=(6, 3))
    counts = np.bincount(y)
    found = run(lambda log_f, y: models.class_proba(log_f, counts, 2.0, left_out=y))(log_f, y)
    without = np.maximum(counts - np.eye(3)[y], 1)
    np.testing.assert_allclose(found, special.softmax(log_f / 2 + np.log(without), 1), atol=1e-6)
    for prior, words in ((None, "needs the classes' counts"), (counts / 6, "out of a count")):
        with pytest.raises(ValueError, match=words):
            models.class_proba(log_f, prior, left_out=y)


def test_a_trait_that_float32_cannot_hold_gives_nan_or_an_error():
    X, y = birds([30] * 3)
    X = 10 * X.to_numpy()
    proba = jax.jit(lambda X: models.class_proba(models.leave_one_out(X, y, 3)))
    right = models.class_proba(models.leave_one_out(X, y, 3))
    np.testing.assert_allclose(proba(X + np.array([1e6, 0])), right, atol=0.01)
    for bad in (
        X + np.array([3e7, 0]),
        X + np.array([1.7e9, 0]),
        X + np.array([1e13, 0]),
        np.where(np.eye(90, 2), np.inf, X),
    ):
        assert np.isnan(proba(bad)).all()
    dated = X + np.array([1.7e9, 0])
    for rows, family in ((jax.numpy.asarray(dated), "normal"), (dated, "student")):
        with pytest.raises(ValueError, match="trait 0 is so large beside its spread"):
            models.infer(rows, y, 3, family)
    on_host, plain = models.infer(dated, y, 3), models.infer(X, y, 3)
    np.testing.assert_allclose(on_host.log_likelihood(dated), plain.log_likelihood(X), atol=1e-4)
    assert np.isnan(jax.jit(on_host.log_likelihood)(dated)).all()


def test_priors_by_row_are_matched_by_their_index():
    X, y = birds([30] * 3, step=0.3)
    clf = Exact().fit(X, np.array(list("abc"))[y])
    new = X[:3].set_axis(["r1", "r2", "r3"])
    frame = pd.DataFrame(np.eye(3), new.index, list("abc"))
    for prior in (frame[::-1], pd.Series(list("cba"), new.index[::-1])):
        assert clf.predict(new, class_prior=prior).tolist() == list("abc")
    with pytest.raises(ValueError, match="index of class_prior lacks X's row 'r1'"):
        clf.predict(new, class_prior=frame.reset_index(drop=True))
    assert set(clf.predict(X, class_prior=pd.Series(["a", "c"]))) == {"a", "c"}


def test_a_species_list_at_fit_beside_a_missing_value(command):
    X, y = birds([30] * 3)
    X.iloc[3, 0] = np.nan
    X.assign(species=np.array(list("abc"))[y]).to_csv("birds.csv", index=False)
    assert "Ruled out" in command("fit birds.csv --label species --class-prior a,b --summary")
    assert Path("birds-model/report.html").exists()


def test_classes_of_one_group_each_are_said_to_tell_nothing():
    X, y = birds([40] * 6)
    groups = np.where(y < 3, y, 3 + np.arange(240))
    warnings = " ".join(Exact().fit(X, y, groups).warnings_)
    assert "nothing: the class 0, 1, 2 has a single group" in warnings


def test_the_coordinator_listens_on_one_address(monkeypatch):
    script = runpy.run_path(str(Path(__file__).parents[1] / "scripts/cross_validate.py"))
    known = {"first": "10.1.2.3", "itself": "127.0.1.1", "localhost": "127.0.0.1"}
    monkeypatch.setattr(
        "socket.getaddrinfo", lambda name, *_, **__: [(0, 0, 0, "", (known.get(name, name), 0))]
    )
    listening = script["listening_address"]
    assert listening("first:8476") == "10.1.2.3:8476" and listening("[::1]:1") == "[::1]:1"
    assert listening("localhost:1") == listening("127.0.0.1:1") == "127.0.0.1:1"
    for name in ("itself", "0.0.0.0"):
        with pytest.raises(ValueError, match="give host 0's IP address"):
            listening(f"{name}:8476")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["format1/exact", "format2/exact", "format3/wrapper"])
def test_a_stored_model_keeps_its_own_settings(name):
    clf = pickle.loads((Path(__file__).parent / f"stored/{name}.pickle").read_bytes())
    assert (clf.class_delta, clf.keep_above, clf.mend) == (None, None, False)
    assert clf.outlier_level == (None if "wrapper" in name else 0.01)
    assert "Floor" not in clf.retune(delta=0.1).summary()
