"""The second promise: what a release stored opens whole, answers as it did, and is stored again."""

import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import oracles
import pandas as pd
import pytest
import saved_files
import stored_cases
import stored_models
from scipy import special, stats
from stored_cases import NEW, ONLY_PICKLED, SAVED_IN, TRAITS
from stored_models import STORED

import jsetclass as jsc

pytestmark = [
    pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]
CASES = [
    STORED / f"format{number}/{name}.{kind}"
    for number, saved in SAVED_IN.items()
    for kind, names in (("jsetclass", saved), ("pickle", saved | ONLY_PICKLED))
    for name in names
]
MODELS = [path for number in SAVED_IN for path in stored_models.files(number)]
BLANK_ROW = 6
CHANGED_FOR_NO_TRAITS = ("set of missing", "b of missing", "p_values of missing")
# For a row that lacks traits, these fit their folds again, under today's default prior.
KEEP_ROWS = ("missing", "levels", "ensemble-missing")
TUNED_ANEW = ("b of missing", "b of censored", "p_values of missing")
FUNCTIONS = {
    "own": stored_cases.counts,
    "joint": stored_cases.shared_spread,
    "numpyro": stored_models.tempered_counts,
}


def opened(path, name=None):
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    return jsc.load(path, family=FUNCTIONS.get(name or path.stem))


def answers(clf, path):
    if path in CASES:
        return stored_cases.answers(clf, path.stem)
    return stored_models.answers(clf, path.stem, int(path.parts[-3][-1]))


def assert_stored_answers(clf, path):
    stored = json.loads(path.with_name("answers.json").read_text())[path.stem]
    found = answers(clf, path)
    # Draws and kernels are float32, and another processor rounds their sums differently.
    model = getattr(clf, "model_", None)
    tolerance = 1e-4 if model and (model.health or model.family == "auto") else 1e-6
    for key, expected in stored.items():
        if path.parts[-3] == "format1" and key.endswith(CHANGED_FOR_NO_TRAITS):
            # Since format 2, a row with no trait at all gets every class.
            blank, _ = found[key].pop(BLANK_ROW), expected.pop(BLANK_ROW)
            assert "set" not in key or all(blank)
        if key == "proba_error of missing" and not np.any(expected) and path.stem == "ensemble":
            # Since format 3, the weights that a format 2 ensemble lacks have a stated error.
            assert 0 < np.max(found[key]) < 0.05
        elif key.startswith("status") and path.parts[-3] == "format1":
            # Since format 2, a row's Monte Carlo error can make it doubtful too.
            pairs = zip(found[key], expected, strict=True)
            assert [now for now, then in pairs if now != then] in ([], ["doubtful"])
        elif key in TUNED_ANEW and path.stem in KEEP_ROWS:
            np.testing.assert_allclose(found[key], expected, atol=0.01, err_msg=key)
        elif key == "settings":
            assert set(expected) <= set(found[key])
        elif key.startswith("outlier_p") and path.stem in FUNCTIONS:
            # Both are shares of simulated rows, and each release of JAX simulates in its own way.
            stated_error = np.sqrt(np.multiply(expected, np.subtract(1, expected)) / 20_000)
            assert (np.abs(np.subtract(found[key], expected)) <= 4 * 2**0.5 * stated_error).all()
        elif np.asarray(expected).dtype.kind == "f" and np.size(expected):
            np.testing.assert_allclose(found[key], expected, tolerance, tolerance, err_msg=key)
        else:
            assert found[key] == expected, key


@pytest.mark.parametrize("path", CASES + MODELS, ids=lambda path: str(path.relative_to(STORED)))
def test_it_gives_its_answers_and_is_stored_again(path, tmp_path):
    clf = opened(path)
    twins = [pickle.loads(pickle.dumps(clf))]
    if path.stem not in (*ONLY_PICKLED, "subclass"):
        twins.append(opened(jsc.save(clf, tmp_path), path.stem))
        assert saved_files.document(tmp_path / "model.jsetclass")["jsetclass_format"] == 4
    for one in (clf, *twins):
        assert_stored_answers(one, path)


def arrays_in(path):
    with zipfile.ZipFile(path) as file:
        return [np.load(file.open(name)) for name in file.namelist() if name.endswith(".npy")]


@pytest.mark.parametrize("number", SAVED_IN)
def test_no_stored_array_is_lost_or_changed(number, tmp_path):
    """Also those that no answer shows, such as the prior's. A table may be kept row by row."""
    for path in (STORED / f"format{number}").rglob("*.jsetclass"):
        clf = opened(path)
        kept = {array.tobytes() for array in arrays_in(jsc.save(clf, tmp_path, overwrite=True))}
        for old in (old for old in arrays_in(path) if old.dtype.kind == "f"):
            # Format 1 stored the left-out probabilities, which follow from the rest.
            follows = [
                own.loo_proba_
                for own in (clf, getattr(clf, "estimator_", clf))
                if hasattr(own, "loo_proba_")
            ]
            is_derived = any(old.shape == own.shape and np.allclose(old, own) for own in follows)
            assert is_derived or old.tobytes() in kept or {row.tobytes() for row in old} <= kept, (
                path
            )


@pytest.mark.parametrize("name", ["exact", "student"])
def test_the_penguins_of_format_1(name):
    clf = jsc.load(STORED / f"format1-{name}.jsetclass")
    expected = pd.read_csv(STORED / f"format1-{name}.csv")
    found = clf.predict_table(expected)
    assert found["set"].tolist() == expected["set"].tolist()
    np.testing.assert_allclose(*(x.filter(like="p_Adelie") for x in (found, expected)), atol=1e-4)
    assert "Non-reward rates" in clf.retune(delta=0.2).summary()


@pytest.mark.parametrize("name", ["student", "missing"])
def test_a_model_that_has_only_draws_gives_their_mean_and_marks_far_rows(name):
    model = opened(STORED / f"format1/models/{name}.jsetclass").model_
    kinds = stored_models.new_rows(name, 1)
    rows = pd.concat([kinds["missing"][:6], kinds["far"][:1]])
    X, day = rows[stored_models.TRAITS].to_numpy(), rows[["day"]] if name == "student" else None
    found, usual = model.log_likelihood(X, day), stored_models.birds(0, 120)[0]["day"].mean()
    expected = oracles.mean_over_draws(
        model.draws(), X, None if day is None else day.to_numpy() - usual
    )[0]
    np.testing.assert_allclose(found.log_f, expected, rtol=1e-4, atol=2e-4)
    assert found.row_status(special.softmax(found.log_f, axis=1))[-1] == "doubtful"


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("format1/exact", "had seen each left-out row"),
        ("format1/groups", "groups were not saved"),
        ("format2/levels", "misses more slips"),
        ("format2/auto", "its split"),
    ],
)
def test_an_old_model_says_what_it_lacks_for_good(file, words, tmp_path, command):
    again = jsc.save(jsc.load(STORED / f"{file}.jsetclass"), tmp_path)
    assert words in " ".join(jsc.load(again).summary().split("Old model")[1].split())
    NEW.to_csv("new.csv")
    assert words in " ".join(command("predict model.jsetclass new.csv").split())


def test_what_format_1_did_not_keep_is_unknown_or_refused():
    clf = opened(STORED / "format1/student.jsetclass")
    assert np.isnan(clf.loo_proba_error_).all()
    with pytest.warns(jsc.JSetClassWarning, match="has kept no rows"):
        clf.predict_set(NEW.assign(wing=np.nan))
    with pytest.raises(ValueError, match="has kept no imputations"):
        clf.predict_set(NEW.assign(wing="<15"))
    assert "Old model" not in opened(STORED / "format3/student.jsetclass").summary()


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_subclass_keeps_what_it_hid_and_is_fitted_again_as_it_was(number):
    clf = opened(STORED / f"format{number}/models/subclass.pickle")
    assert (type(clf), clf.label, clf.inference) == (stored_models.Labelled, "mine", "exact")
    assert (clf.class_delta, clf.keep_above, clf.mend) == (None, None, False)
    assert clf.fit(stored_cases.X[TRAITS], stored_cases.Y).predict_set(NEW).shape == (9, 3)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_a_wrapper_has_the_later_settings_switched_off(number):
    clf = opened(STORED / f"format{number}/wrapper.pickle")
    assert (clf.outlier_level, clf.class_delta, clf.keep_above, clf.mend) == (*[None] * 3, False)


def test_format_3_keeps_how_a_table_was_read_and_the_ensembles_folds():
    fit = saved_files.saved(jsc.load(STORED / "format3/from-a-file.jsetclass"))["fit"]
    assert (fit["read_with"]["na"], fit["read_with"]["decimal"]) == (["0"], "comma")
    fit = saved_files.saved(jsc.load(STORED / "format3/auto-categories.jsetclass"))["fit"]
    assert fit["left_out"]["kept_rows"]["learners_by_fold"]


def test_a_format_1_file_opens_with_one_estimator_inside_another(tmp_path):
    outer = jsc.load(STORED / "format1/nested.jsetclass")
    first_row = np.random.default_rng(0).normal(size=(1, 2))
    as_released = [[0.78767266, 0.18841441, 0.02391293]]
    for clf in (outer, pickle.loads(pickle.dumps(outer)), jsc.load(jsc.save(outer, tmp_path))):
        assert isinstance(clf.estimator_, jsc.BayesSetClassifier)
        np.testing.assert_allclose(clf.predict_proba(first_row), as_released, atol=1e-6)
        assert clf.retune(delta=0.3).choice_.non_reward <= 0.3


@pytest.mark.parametrize("number", SAVED_IN)
def test_what_public_functions_returned_opens_too(number):
    stored = opened(STORED / f"format{number}/others.pickle")
    log_f = stored["model"].log_likelihood(NEW[TRAITS]).log_f
    np.testing.assert_allclose(log_f, stored["model's answer"], atol=1e-4)
    np.testing.assert_allclose(stored["search"].predict_proba(NEW), stored["search's answer"])
    refitted = stored["unfitted"].fit(stored_cases.X[TRAITS], stored_cases.Y)
    np.testing.assert_allclose(refitted.model_.prior.scale, stored_cases.PRIOR.scale)
    proba = np.random.default_rng(0).dirichlet(np.ones(3), 20)
    for old, new in zip(stored["rewards"], stored_cases.REWARDS, strict=True):
        np.testing.assert_array_equal(old.decide(proba), new.decide(proba))
    results = [stored["model"], *stored["results"]]
    if number > 1:
        results += opened(STORED / f"format{number}/models/results.pickle")
    modules = (jsc.models, jsc.tuning, jsc.metrics, jsc.io, jsc.estimators)
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    for result in results:
        assert public.get(type(result).__name__, type(result)) is type(result)


def test_a_released_table_still_reads_its_cells():
    results = opened(STORED / "format1/others.pickle")["results"]
    (table,) = (one for one in results if isinstance(one, jsc.io.Table))
    table.cells = pd.DataFrame({"wing": ["1,5", "2"], "kind": ["a", "b"]})
    assert (table.numbers("wing").tolist(), table.labels("kind").tolist()) == ([1.5, 2], ["a", "b"])


@pytest.mark.parametrize("number", [1, 3, 4])
def test_a_released_pickle_opens_before_jsetclass_is_imported(number):
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['model'].family)"
    command = [sys.executable, "-c", code, STORED / f"format{number}/others.pickle"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "normal\n"


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVED_IN[4] | ONLY_PICKLED)
def test_every_kind_of_model_gets_its_report_with_no_rows_given(name, tmp_path):
    for path in STORED.glob(f"*/{name}.pickle"):
        clf = opened(path)
        page = jsc.report.write_report(clf, tmp_path / f"{path.parent.name}.html").read_text()
        has_rows = (
            hasattr(clf, "model_") and name not in FUNCTIONS and path.parent.name != "format1"
        )
        assert ("Usual measurements" in page) == has_rows
        assert "Surer, or smaller?" in page


def test_a_model_with_no_reference_rows_judges_outliers_by_an_f_test():
    model = opened(STORED / "format1/exact.jsetclass").model_
    X = stored_cases.X[TRAITS].to_numpy()
    mean, kappa, df, scale = oracles.niw_posterior(X[stored_cases.Y == "marsh"], model.prior)
    gap = 1.2 * X - mean
    distance = np.sum(gap @ np.linalg.inv(scale) * gap, axis=1) * kappa * (df - 1) / (kappa + 1)
    right = stats.f(2, df - 1).sf(distance / 2)
    np.testing.assert_allclose(model.outlier_p_values(1.2 * X)[:, 1], right, rtol=1e-8)
