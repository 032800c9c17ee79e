"""The two promises: released programs keep working, and what they stored opens whole."""

import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import stored_cases
from interface import interface
from stored_cases import NEW, ONLY_PICKLED, SAVED, SAVED_IN, TRAITS, counts

import jsetclass as jsc

pytestmark = [
    pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]
STORED = Path(__file__).parent / "stored"
FORMAT_1 = STORED / "format1"
FILES = [
    f"format{number}/{name}.{kind}"
    for number, saved in SAVED_IN.items()
    for kind, names in (("jsetclass", saved), ("pickle", saved | ONLY_PICKLED))
    for name in names
]
# The arguments whose new default CHANGELOG.md explains.
CHANGED = {
    *("draws", "family", "inference", "loo", "chains", "guarantee", "allow_empty"),
    *("keep_above", "outlier_level"),
}


@pytest.mark.parametrize("commit", ["7f23042", "e80a878"])
def test_every_released_name_argument_and_flag_is_kept(commit):
    today = interface()
    for name, released in json.loads((STORED / f"interface-{commit}.json").read_text()).items():
        assert name in today
        positional = [argument for argument in released if "POSITIONAL" in argument[1]]
        now = today[name]
        assert [argument[:2] for argument in now[: len(positional)]] == [
            argument[:2] for argument in positional
        ], name
        defaults = {argument: default for argument, kind, default in now if kind[:4] != "VAR_"}
        assert {argument[0] for argument in released} <= {argument[0] for argument in now}, name
        for argument, _, default in released:
            today_default = defaults.pop(argument, None)
            assert default in (None, today_default) or argument in CHANGED, f"{name}: {argument}"
        assert None not in defaults.values(), f"{name} has gained a required part"


def test_released_attributes_and_columns_are_kept():
    bayes, wrapper = SAVED["covariates"](), ONLY_PICKLED["wrapper"]()
    shared = "classes_ blocks_ loo_proba_ loo_sets_ reward_ choice_ cost_model_ class_weights_"
    shared += " warnings_ n_features_in_ feature_names_in_"
    own = {bayes: " model_ loo_status_ class_prior_ temperature_ traits_"}
    own[wrapper] = " estimator_ loo_rows_"
    for clf, names in own.items():
        assert [name for name in (shared + names).split() if not hasattr(clf, name)] == []
    columns = ["set", "set_size", "most_probable", "p_garden", "p_marsh", "p_reed", "status"]
    table = bayes.retune(outlier_level=0.01).predict_table(NEW)
    assert list(table)[:8] == [*columns, "outlier_p"]
    assert list(bayes.loo_table())[:9] == ["true_class", *columns[:2], "covered", *columns[2:]]


def test_settings_that_need_no_tuning_act_at_once():
    clf = SAVED["prior"]().retune(delta=0.6, allow_empty=True, keep_above=None)
    assert not clf.predict_set(NEW).any(axis=1).all()
    assert clf.set_params(allow_empty=False).predict_set(NEW).any(axis=1).all()
    assert not clf.set_params(outlier_level=0.01).predict_set(NEW[TRAITS] * 3).any()


def test_a_subclass_may_override_methods_with_their_released_arguments():
    class Flat(jsc.BayesSetClassifier):
        def predict_proba(self, X):
            return np.eye(3)[[2] * len(X)]

        def predict_set(self, X):
            return self.predict_proba(X) > 0

    clf = Flat(inference="exact").fit(stored_cases.X[TRAITS], stored_cases.Y)
    assert set(clf.predict(NEW)) == {"reed"} and set(clf.predict_set_labels(NEW)) == {("reed",)}


def opened(path):
    if path.suffix == ".pickle":
        return pickle.loads(path.read_bytes())
    return jsc.load(path, family=counts)


def assert_stored_answers(clf, path):
    stored = json.loads(path.with_name("answers.json").read_text())[path.stem]
    found = stored_cases.answers(clf, path.stem)
    assert set(stored["settings"]) <= set(found["settings"])
    for key, expected in stored.items():
        if key == "outlier_p" and path.stem == "own":
            # Both are shares of simulated rows, and each release of JAX simulates in its own way.
            stated_error = np.sqrt(np.multiply(expected, np.subtract(1, expected)) / 20_000)
            assert (np.abs(np.subtract(found[key], expected)) <= 4 * 2**0.5 * stated_error).all()
        elif np.asarray(expected).dtype.kind == "f" and np.size(expected):
            # Draws and kernels are float32, and another processor rounds their sums differently.
            tolerance = 1e-4 if "r_hat" in found or "auto" in path.stem else 1e-6
            np.testing.assert_allclose(found[key], expected, tolerance, tolerance, err_msg=key)
        elif key != "settings":
            assert found[key] == expected, key


@pytest.mark.parametrize("file", FILES)
def test_each_format_gives_its_answers_and_is_stored_again(file, tmp_path):
    path = STORED / file
    assert_stored_answers(opened(path), path)
    assert_stored_answers(pickle.loads(pickle.dumps(opened(path))), path)
    if path.stem not in ONLY_PICKLED:
        assert_stored_answers(opened(jsc.save(opened(path), tmp_path)), path)


@pytest.mark.parametrize(
    ("name", "words"), [("levels", "misses more slips"), ("auto", "its split")]
)
def test_a_released_model_says_what_it_needs_a_new_fit_for(name, words, tmp_path):
    old = jsc.load(STORED / f"format2/{name}.jsetclass")
    again = jsc.save(old, tmp_path)
    assert words in " ".join(jsc.load(again).summary().split())
    assert json.loads(zipfile.ZipFile(again).read("model.json"))["jsetclass_format"] == 4
    assert "Old model" not in SAVED_IN[2][name]().summary()


def test_format_3_keeps_how_a_table_was_read_and_the_ensembles_folds():
    read_with = jsc.load(STORED / "format3/from-a-file.jsetclass").record_.fit.read_with
    assert (list(read_with["na"]), read_with["decimal"]) == (["0"], "comma")
    assert jsc.load(STORED / "format3/auto-categories.jsetclass").record_.fit.folds.kept.learners


def test_a_format_1_file_opens_with_one_estimator_inside_another():
    outer = jsc.load(FORMAT_1 / "nested.jsetclass")
    assert isinstance(outer.estimator_, jsc.BayesSetClassifier)
    first_row = np.random.default_rng(0).normal(size=(1, 2))
    as_released = [[0.78767266, 0.18841441, 0.02391293]]
    for clf in (outer, pickle.loads(pickle.dumps(outer))):
        np.testing.assert_allclose(clf.predict_proba(first_row), as_released, atol=1e-6)


@pytest.mark.parametrize("number", SAVED_IN)
def test_other_released_pickles_open(number):
    stored = opened(STORED / f"format{number}/others.pickle")
    log_f = stored["model"].log_likelihood(NEW[TRAITS]).log_f
    np.testing.assert_allclose(log_f, stored["model's answer"], atol=1e-4)
    np.testing.assert_allclose(stored["search"].predict_proba(NEW), stored["search's answer"])
    refitted = stored["unfitted"].fit(stored_cases.X[TRAITS], stored_cases.Y)
    np.testing.assert_allclose(refitted.model_.prior.scale, stored_cases.PRIOR.scale)
    proba = np.random.default_rng(0).dirichlet(np.ones(3), 20)
    for old, new in zip(stored["rewards"], stored_cases.REWARDS, strict=True):
        np.testing.assert_array_equal(old.decide(proba), new.decide(proba))
    modules = (jsc.models, jsc.tuning, jsc.metrics, jsc.io)
    public = {name: getattr(module, name) for module in modules for name in module.__all__}
    for result in stored["results"]:
        assert public.get(type(result).__name__, type(result)) is type(result)


def test_the_parts_of_a_released_model_open_as_todays_classes():
    stored = opened(STORED / "format2/parts.pickle")
    assert list(map(type, stored)) == list(map(type, stored_cases.parts_of_a_model()))
    outline = opened(STORED / "format2/levels.pickle").model_.outline
    np.testing.assert_allclose(stored[3].gram, outline.gram)


def test_a_released_table_still_reads_its_cells():
    (table,) = (x for x in opened(FORMAT_1 / "others.pickle")["results"] if hasattr(x, "cells"))
    table.cells = pd.DataFrame({"wing": ["1,5", "2"], "kind": ["a", "b"]})
    assert table.numbers("wing").tolist() == [1.5, 2] and table.labels("kind").tolist() == [
        "a",
        "b",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", SAVED_IN[3] | ONLY_PICKLED)
def test_every_kind_of_model_gets_its_report_with_no_rows_given(name, tmp_path):
    for number, clf in enumerate(map(opened, STORED.glob(f"*/{name}.pickle"))):
        page = jsc.report.write_report(clf, tmp_path / f"{number}.html").read_text()
        assert ("Usual measurements" in page) == (clf.record_.fit.folds.kept is not None)
        assert "Surer, or smaller?" in page
