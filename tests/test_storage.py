import io
import json
import pickle
import pickletools
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import saved_files
import sklearn
import stored_cases
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
X, Y, BLOCKS = jsc.datasets.load_penguins()
X = X.assign(season=X.index.str[:7])
STORED = Path(__file__).parent / "stored"


def fitted(y=Y, **settings):
    return jsc.BayesSetClassifier(
        **{"inference": "exact", "covariates": ["season"]} | settings
    ).fit(X, y)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fitted(
            blocks=pd.Series(BLOCKS), guarantee="per_class", cost_covariates="season"
        ).calibrate(X, Y),
        lambda: fitted(
            Y.factorize()[0],
            blocks={i: i // 2 for i in range(6)},
            temperature="auto",
            outlier_level=0.1,
        ),
        lambda: fitted(
            reward=jsc.rewards.BlockPenalty(lambda k, i, o: i / 9 + o / 3, [0, 0, 1, 1, 2, 2])
        ),
        lambda: fitted(prior=fitted().model_.prior, weights=[1, 2, 3, 4, 5, 6]),
    ],
)
def test_a_loaded_model_predicts_and_retunes_exactly_as_before(tmp_path, make):
    clf = make()
    loaded = jsc.load(jsc.save(clf, tmp_path / "model"))
    pd.testing.assert_frame_equal(loaded.predict_table(X), clf.predict_table(X), check_exact=True)
    assert loaded.summary() == clf.summary()
    assert loaded.retune(class_prior="flat").summary() == clf.retune(class_prior="flat").summary()


def test_nothing_is_overwritten_unasked_and_a_killed_write_leaves_the_old_model(tmp_path):
    path = jsc.save(fitted(), tmp_path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        jsc.save(fitted(delta=0.2), path)
    killed = (
        "import os, sys, numpy, jsetclass; clf = jsetclass.load(sys.argv[1]);"
        "numpy.lib.format.write_array = lambda *a, **k: os._exit(9); jsetclass.save(clf, "
        "sys.argv[1], overwrite=True)"
    )
    assert subprocess.run([sys.executable, "-c", killed, path], check=False).returncode == 9
    assert path.read_bytes() == before
    assert jsc.load(jsc.save(fitted(delta=0.2), path, overwrite=True)).delta == 0.2


def test_damaged_newer_and_foreign_files(tmp_path):
    good, path = jsc.save(fitted(), tmp_path / "good").read_bytes(), tmp_path / "bad"
    middle = len(good) // 2
    for content in (
        b"",
        b"species,wing\n",
        good[:middle],
        good[:middle] + bytes(range(50)) + good[middle + 50 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a jsetclass model"):
            jsc.load(path)
    for document, message in [
        ({"jsetclass_format": 5}, "format 5, newer.*upgrade"),
        ({"jsetclass_format": 1, "estimator": {"record": "Popen", "fields": {}}}, "damaged"),
        *(({"jsetclass_format": number}, "damaged") for number in (0, 3, 4, "4", None)),
        ([], "damaged"),
    ]:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("model.json", json.dumps(document))
        with pytest.raises(ValueError, match=message):
            jsc.load(path)


def test_a_foreign_classifier_is_not_pickled(tmp_path):
    clf = jsc.SetClassifier(LinearDiscriminantAnalysis()).fit(X.iloc[:, :4], Y)
    with pytest.raises(ValueError, match="LinearDiscriminantAnalysis cannot be saved"):
        jsc.save(clf, tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_what_scikit_learn_attaches_is_saved(tmp_path):
    with sklearn.config_context(enable_metadata_routing=True):
        clf = fitted(random_state=np.random.RandomState(3))
        clf.set_fit_request(groups="animal").set_score_request(sample_weight=False)
    clf.note = "mine"
    pickled = pickle.loads(pickle.dumps(clf))
    assert pickled.note == "mine"
    following = clone(clf).random_state.rand()
    for again in (jsc.load(jsc.save(clf, tmp_path)), pickled):
        assert again.get_metadata_routing().fit.requests == {"groups": "animal"}
        assert again.get_metadata_routing().score.requests == {"sample_weight": False}
        assert again.random_state.rand() == following


def test_every_reward_is_saved(tmp_path):
    tree = jsc.rewards.Tree([0.1, 0.3, 0.6], [[0, 1, 2], [0, 1, 1]])
    rewards = [*stored_cases.REWARDS, tree, jsc.rewards.Adaptive(0.9, 0.01, 2)]
    kinds = {type(reward).__name__ for reward in rewards}
    assert set(jsc.rewards.__all__) - kinds == {"Reward", "JointMultiLabel"}
    clf = stored_cases.bayes()
    for reward in rewards:
        loaded = jsc.load(jsc.save(clf.retune(reward=reward), tmp_path, overwrite=True))
        assert type(loaded.reward) is type(loaded.reward_) is type(reward)
        np.testing.assert_array_equal(loaded.loo_sets_, clf.loo_sets_)


def test_labels_that_look_like_the_formats_own_marks(tmp_path):
    marks = dict(zip(BLOCKS, ["$array", "$float", "$tuple", "value", "record", "x"], strict=True))
    blocks = {marks[label]: block for label, block in BLOCKS.items()}
    assert jsc.load(jsc.save(fitted(Y.map(marks), blocks=blocks), tmp_path)).blocks == blocks


def test_a_pickle_names_no_private_class():
    reward = jsc.rewards.Composite(0.1, 0.2, [0, 0, 1, 1, 2, 2])
    clf = fitted(prior=fitted().model_.prior, reward=reward)
    for thing in (clf, clf.model_, clone(clf), fitted(cost_covariates="season").calibrate(X, Y)):
        texts = [text for _, text, _ in pickletools.genops(io.BytesIO(pickle.dumps(thing)))]
        paths = {text for text in texts if isinstance(text, str) and text.startswith("jsetclass.")}
        package = "models" if isinstance(thing, jsc.models.Model) else "estimators"
        assert paths == {"jsetclass._pickling", f"jsetclass.{package}.{type(thing).__name__}"}


class Labelled(jsc.BayesSetClassifier):
    def __init__(self, label="", inference="exact"):
        super().__init__(inference=inference, delta=0.2)
        self.label = label


def test_a_users_subclass_is_pickled_whole():
    clf = Labelled("mine").fit(X.iloc[:, :4], Y)
    again = pickle.loads(pickle.dumps(clf))
    assert (type(again), again.label, again.delta) == (Labelled, "mine", 0.2)
    np.testing.assert_array_equal(again.predict_set(X), clf.predict_set(X))


def names_in(entry):
    """The format's own, and none of the user's."""
    if isinstance(entry, list):
        for part in entry:
            yield from names_in(part)
    for name, part in entry.items() if isinstance(entry, dict) else ():
        if name not in (
            "settings",
            "sites",
            "routing",
            "remarks",
            "read_with",
            "weights",
            "deviations",
            "units",
        ):
            yield from names_in(part)
        yield name


def test_the_manual_has_every_saved_name():
    page = (Path(__file__).parents[1] / "docs/reference/saved-format.md").read_text("utf-8")
    opened = [
        jsc.load(path, family=stored_cases.counts) for path in STORED.glob("format3/*.jsetclass")
    ]
    slipped = X.assign(body_mass_g=[40_000, *X["body_mass_g"][1:]]).iloc[:, :4].map("{} u".format)
    new = [
        fitted(cost_covariates="season", temperature="auto"),
        jsc.BayesSetClassifier(inference="exact").fit(slipped, Y),
    ]
    names = {name for clf in opened + new for name in names_in(saved_files.saved(clf))}
    assert {name for name in names if not re.search(rf"[`.]{re.escape(name)}[`.]", page)} == set()


def test_a_file_that_lacks_a_part_or_names_code_is_refused(tmp_path):
    with zipfile.ZipFile(jsc.save(fitted(), tmp_path)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    text, pickled = members["model.json"].decode(), io.BytesIO()
    np.save(pickled, np.array([print], object), allow_pickle=True)
    for changed in (
        {"model.json": text.replace('"temperature"', '"heat"')},
        {"model.json": text.replace('"predictor"', '"other"')},
        {"model.json": text.replace('"kind": "bayes"', '"kind": "subprocess.Popen"')},
        {"model.json": text.replace('"settings": {', '"settings": {"predict": {"value": 1}, ', 1)},
        {"model.json": text.replace('{"$array": 0}', '{"$array": 999}')},
        {"0.npy": pickled.getvalue()},
    ):
        with zipfile.ZipFile(tmp_path / "bad", "w") as archive:
            for name, content in (members | changed).items():
                archive.writestr(name, content)
        with pytest.raises(ValueError, match="damaged, or is not a jsetclass model"):
            jsc.load(tmp_path / "bad")


def test_a_pickle_from_a_later_release_is_refused():
    make, arguments, state = fitted().__reduce__()
    with pytest.raises(ValueError, match="format 5, newer.*upgrade"):
        make(*arguments).__setstate__(state | {"jsetclass_format": 5})
