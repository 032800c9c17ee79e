import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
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


@pytest.mark.parametrize("name", ["exact", "student"])
def test_format_1_still_opens(name):
    """These files were written by the release that defined format 1. Never write them again."""
    clf, expected = (
        jsc.load(STORED / f"format1-{name}.jsetclass"),
        pd.read_csv(STORED / f"format1-{name}.csv"),
    )
    found = clf.predict_table(expected[X.columns])
    assert found["set"].tolist() == expected["set"].tolist()
    np.testing.assert_allclose(
        found.filter(like="p_Adelie"), expected.filter(like="p_Adelie"), atol=1e-4
    )
    assert "Non-reward rates" in clf.retune(delta=0.2).summary()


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
        ({"jsetclass_format": 2}, "format 2, newer.*upgrade"),
        ({"jsetclass_format": 1, "estimator": {"record": "Popen", "fields": {}}}, "damaged"),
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
