import pickle

import as_the_paper
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from mapie.classification import SplitConformalClassifier
from mapie.conformity_scores import APSConformityScore, RAPSConformityScore
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA

import jsetclass as jsc
from jsetclass.rewards import Adaptive

pytestmark = pytest.mark.filterwarnings("ignore:the target of")
X, Y, BLOCKS = jsc.datasets.load_penguins()
X = X.iloc[:, [1, 3]]


def plain_sets(proba, c, penalty, free):
    sets = np.zeros(proba.shape, bool)
    for members, p in zip(sets, proba, strict=True):
        for i in np.argsort(-p, kind="stable"):
            members[i] = True
            if p[members].sum() + penalty * max(members.sum() - free, 0) >= c:
                break
    return sets


@pytest.mark.parametrize(
    "settings", [(0.75, 0, 1), (0, 0, 1), (1, 0, 1), (1, 0.125, 2), (1, 0.25, 0)]
)
def test_sets_are_those_of_a_plain_loop(settings):
    proba = oracles.dyadic_rows(np.random.default_rng(0), 200, 7)
    for decide in (Adaptive(*settings).decide, jax.jit(Adaptive(*settings).decide)):
        np.testing.assert_array_equal(decide(proba), plain_sets(proba, *settings))


@pytest.mark.parametrize("kind", [APSConformityScore, RAPSConformityScore])
def test_sets_and_threshold_are_mapies(kind):
    rng = np.random.default_rng(0)
    rows, y = oracles.blobs(rng, [400] * 6, gap=0.7)
    train, held, new = np.split(rng.permutation(2400), [400, 1400])
    lda = LDA().fit(rows[train], y[train])
    score = kind()
    mapie = SplitConformalClassifier(lda, 0.9, score, random_state=5)
    theirs = mapie.conformalize(rows[held], y[held]).predict_set(rows[new])[1][..., 0]
    raps = {}
    if kind is RAPSConformityScore:
        raps = {"penalty": float(score.lambda_star), "free": int(score.k_star[0])}
    c = float(score.quantiles_[0])
    np.testing.assert_array_equal(Adaptive(c, **raps).decide(lda.predict_proba(rows[new])), theirs)
    assert len(set(theirs.sum(axis=1))) > 1
    if not raps:  # for RAPS, MAPIE spends some of the rows on choosing the penalty
        known = lda.predict_proba(rows[held])
        ours = jsc.tuning.choose_mass(known, y[held], 0.1, guarantee="marginal", random_state=5)
        assert ours == pytest.approx(c, rel=1e-5)


@pytest.mark.parametrize("raps", [{}, {"penalty": 0.05, "free": 1}])
def test_new_rows_are_covered_as_promised(raps):
    rng = np.random.default_rng(1)
    proba, y = oracles.labelled_rows(rng, 4000, 7)
    known, truth = oracles.labelled_rows(rng, 400 * 99, 7)
    tables = known.reshape(400, 99, 7), truth.reshape(400, 99)

    def coverage(confidence):
        def choose(known, truth):
            return jsc.tuning.choose_mass(
                known, truth, 0.1, guarantee="marginal", confidence=confidence, **raps
            )

        c = jax.jit(jax.vmap(choose))(*map(jnp.asarray, tables))
        assert choose(tables[0][0], tables[1][0]) == pytest.approx(float(c[0]), rel=1e-6)
        sets = jax.vmap(lambda c: Adaptive(c, **raps).decide(proba))(c)
        return np.asarray(sets)[:, np.arange(4000), y].mean(axis=1)

    assert coverage(None).mean() == pytest.approx(0.9, abs=0.012)
    assert np.mean(coverage(0.9) >= 0.9) >= 0.88


@pytest.mark.parametrize("guarantee", ["marginal", "per_class"])
def test_an_estimator_tunes_calibrates_widens_and_saves(guarantee, tmp_path):
    reward = Adaptive(None, 0.02, 2)
    clf = as_the_paper.Bayes(inference="auto", delta=0.1, guarantee=guarantee, reward=reward)
    clf.fit(X[::2], Y[::2]).calibrate(X[1::2], Y[1::2])
    held = clf.predict_proba(X[1::2]), clf.classes_.searchsorted(Y[1::2])
    c = jsc.tuning.choose_mass(*held, 0.1, guarantee=guarantee, penalty=0.02, free=2)
    np.testing.assert_array_equal(
        clf.predict_set(X), Adaptive(c, 0.02, 2).decide(clf.predict_proba(X))
    )
    assert "RAPS" in clf.summary() and "exact on held-out rows" in " ".join(clf.summary().split())
    new = X.assign(body_mass_g=np.nan)
    new.iloc[0] = np.nan
    sets = clf.predict_set(new)
    assert sets[0].all() and sets[np.arange(333), Y.factorize(sort=True)[0]].mean() >= 0.88
    np.testing.assert_array_equal(clf.predict_p_values(new) > 0.1, sets)
    for loaded in (jsc.load(jsc.save(clf, tmp_path)), pickle.loads(pickle.dumps(clf))):
        np.testing.assert_array_equal(loaded.predict_set(new), sets)
        assert loaded.summary() == loaded.retune().summary() == clf.summary()


def test_where_the_most_probable_class_is_enough_it_stands_alone():
    proba = np.tile([0.4, 0.35, 0.25], (50, 1))
    c = jsc.tuning.choose_mass(proba, np.zeros(50, int), guarantee="marginal")
    assert Adaptive(c).decide(proba[0]).tolist() == [True, False, False]


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(ValueError, match="no c yet"):
        Adaptive(None).decide([[0.5, 0.5]])
    with pytest.raises(ValueError, match="criterion='exact'"):
        as_the_paper.Wrapper(LDA(), reward=Adaptive(None), criterion="exact").fit(X, Y)
    with pytest.raises(ValueError, match="fixed reward"):
        as_the_paper.Wrapper(LDA(), reward=Adaptive(0.9), guarantee="marginal").fit(X, Y)


def test_the_command_line(tmp_path, command):
    X.assign(kind=Y)[1::2].to_csv("held.csv", index=False)
    clf = as_the_paper.Bayes(inference="exact", reward=Adaptive(None)).fit(X[::2], Y[::2])
    jsc.save(clf, "model")

    assert "(APS)" in command("calibrate model held.csv --label kind --out held")
    assert "add up to" in (tmp_path / "held" / "report.html").read_text()
    assert "(RAPS)" in command("tune held --adaptive 0.01,2")
    assert "(APS)" in command("tune held --delta 0.1")
    assert "eps = 0.5" in command("tune held --adaptive none")
    assert "PENALTY,FREE" in command("tune held --adaptive raps")
    assert "give one of them" in command("tune held --adaptive aps --costs 0.1,0.2")
