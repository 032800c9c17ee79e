"""Tables of Polars and Arrow, and what a ``SetClassifier`` passes on."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import pairwise_distances
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore::jsetclass.JSetClassWarning")
X, Y, _ = jsc.datasets.load_penguins()
X, Y = ((X - X.mean()) / X.std()).reset_index(drop=True), Y.to_numpy(str)
AGE = np.array(["1", "10", "3"])[np.arange(333) % 3]
SITE = np.array(["north", "south"])[np.arange(333) % 2]
FRAME = X.assign(age=pd.Categorical(AGE), site=SITE)
ARROW = pa.table({**X, "age": pa.array(AGE).dictionary_encode(), "site": SITE})
GROUPS = np.arange(333) % 12


@pytest.mark.parametrize(
    "table",
    [
        ARROW,
        ARROW.to_pandas(types_mapper=pd.ArrowDtype),
        pl.from_arrow(ARROW).with_columns(age=pl.Series(AGE, dtype=pl.Enum(["3", "1", "10"]))),
    ],
    ids=["Arrow", "pandas on Arrow", "Polars"],
)
def test_other_tables_give_the_pandas_result(table):
    clf = jsc.BayesSetClassifier(inference="exact", covariates=["age", "site"])
    right = sklearn.clone(clf).fit(FRAME, Y)
    np.testing.assert_array_equal(clf.fit(table, pl.Series(Y)).loo_proba_, right.loo_proba_)
    names = list(FRAME)[::-1]
    turned = table[names] if isinstance(table, pd.DataFrame) else table.select(names)
    pd.testing.assert_frame_equal(right.predict_table(turned), right.predict_table(FRAME))


@pytest.mark.parametrize("table", [pa.table({**X}), pl.from_pandas(X)], ids=["Arrow", "Polars"])
def test_other_tables_reach_a_wrapped_classifier(table):
    found, right = (jsc.SetClassifier(LogisticRegression()).fit(rows, Y) for rows in (table, X))
    np.testing.assert_allclose(found.loo_proba_, right.loo_proba_, atol=1e-6)


def test_sample_weights_reach_every_fit():
    weight = np.random.default_rng(0).uniform(0.1, 5, 333)
    inner, cv = (
        make_pipeline(StandardScaler(), LogisticRegression()),
        KFold(3, shuffle=True, random_state=0),
    )
    params = {"logisticregression__sample_weight": weight}
    clf = jsc.SetClassifier(inner, cv=cv).fit(X, Y, sample_weight=weight)
    right = cross_val_predict(inner, X, Y, cv=cv, params=params, method="predict_proba")
    np.testing.assert_allclose(clf.loo_proba_, right)
    np.testing.assert_allclose(clf.predict_proba(X), inner.fit(X, Y, **params).predict_proba(X))
    with pytest.raises(ValueError, match="KNeighborsClassifier takes no sample_weight"):
        jsc.SetClassifier(KNeighborsClassifier()).fit(X, Y, sample_weight=weight)


def test_precomputed_distances():
    right = jsc.SetClassifier(KNeighborsClassifier(15)).fit(X, Y)
    clf = jsc.SetClassifier(KNeighborsClassifier(15, metric="precomputed"))
    np.testing.assert_allclose(clf.fit(pairwise_distances(X), Y).loo_proba_, right.loo_proba_)
    np.testing.assert_array_equal(
        clf.predict_set(pairwise_distances(X[:9], X)), right.predict_set(X[:9])
    )


@pytest.mark.parametrize("routing", [False, True])
def test_groups_reach_an_inner_search(routing):
    search = GridSearchCV(LogisticRegression(), {"C": [0.1, 10]}, cv=GroupKFold(2))
    with sklearn.config_context(enable_metadata_routing=routing):
        clf = jsc.SetClassifier(search, cv=2).fit(X, Y, groups=GROUPS)
        assert clf.estimator_.best_score_ == search.fit(X, Y, groups=GROUPS).best_score_


def test_an_outer_search_routes_groups_and_weights():
    weight = np.where(Y[0] == Y, 20.0, 1.0)
    with sklearn.config_context(enable_metadata_routing=True):
        inner = LogisticRegression().set_fit_request(sample_weight=True)
        clf = jsc.SetClassifier(inner, cv=2).set_fit_request(groups=True)
        search = GridSearchCV(clf, {"delta": [0.1]}, cv=GroupKFold(2), scoring=jsc.set_scorer())
        best = search.fit(X, Y, groups=GROUPS, sample_weight=weight).best_estimator_
    assert "counting groups" in best.summary()
    np.testing.assert_allclose(best.estimator_.coef_, inner.fit(X, Y, weight).coef_)


def test_a_masked_array_gives_the_result_of_missing_values():
    masked, frame = np.ma.masked_equal(X.where(X > -2, -999).to_numpy(), -999), X.where(X > -2)
    clf, right = (jsc.BayesSetClassifier().fit(table, Y) for table in (masked, frame))
    np.testing.assert_allclose(clf.loo_proba_, right.loo_proba_)
    np.testing.assert_allclose(clf.predict_proba(masked), right.predict_proba(frame))


@pytest.mark.parametrize("table", [X.to_dict("list"), X.to_records()], ids=["dict", "records"])
def test_named_columns_outside_a_frame_are_refused_with_the_remedy(table):
    with pytest.raises(ValueError, match="give pandas.DataFrame"):
        jsc.BayesSetClassifier().fit(table, Y)
