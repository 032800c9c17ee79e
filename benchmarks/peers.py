"""scikit-learn's classifiers and CatBoost, each tuned and tempered on inner folds, by log loss."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from sklearn.svm import SVC

import jsetclass as jsc

# A class that a fold never saw has probability 0. Every method's loss for such a row is capped
# alike.
LEAST_PROBABILITY = 1e-15
LARGE_TABLE = 5000
TREES = 200
ROUNDS = (25, 50, 100, 200)
CATBOOST_STAGE = 50


def log_loss(proba: np.ndarray, y: np.ndarray) -> float:
    return float(-np.log(np.maximum(proba[np.arange(len(y)), y], LEAST_PROBABILITY)).mean())


def folds(y: np.ndarray, groups: Any, count: int = 5) -> list[tuple[np.ndarray, np.ndarray]]:
    splitter = StratifiedKFold if groups is None else StratifiedGroupKFold
    return list(splitter(count, shuffle=True, random_state=0).split(y, y, groups))


def _by_class(decision: np.ndarray) -> np.ndarray:
    return decision if decision.ndim == 2 else np.column_stack([0 * decision, decision])


def _decision(model: Any, X: np.ndarray) -> Iterator[np.ndarray]:
    yield _by_class(model.decision_function(X))


def _votes(model: Any, X: np.ndarray) -> Iterator[np.ndarray]:
    for floor in (0.1, 1.0):
        yield np.log(model.predict_proba(X) + floor / TREES)


def _by_round(model: Any, X: np.ndarray) -> Iterator[np.ndarray]:
    for done, decision in enumerate(model.staged_decision_function(X), 1):
        if done in ROUNDS:
            yield _by_class(np.squeeze(decision, 1) if decision.shape[1:] == (1,) else decision)


def _catboost(d: int, depth: int) -> Any:
    from catboost import CatBoostClassifier

    return CatBoostClassifier(
        iterations=6 * CATBOOST_STAGE,
        learning_rate=0.1,
        depth=depth,
        border_count=64,
        one_hot_max_size=32,
        thread_count=1,
        verbose=False,
        allow_writing_files=False,
    )


def _by_stage(model: Any, X: pd.DataFrame) -> Iterator[np.ndarray]:
    yield from map(_by_class, model.staged_predict(X, "RawFormulaVal", eval_period=CATBOOST_STAGE))


def _coupled(model: Any, X: np.ndarray) -> Iterator[np.ndarray]:
    """From the margins f of pairs of classes: p_i = 1 / sum over j of exp(-slope * f_ij).

    It spares the SVM's search the five further fits of Platt's scaling.
    """
    n_classes = len(model.classes_)
    margin = np.zeros((len(X), n_classes, n_classes))
    pairs = model.decision_function(X)
    margin[:, *np.triu_indices(n_classes, 1)] = pairs if n_classes > 2 else -pairs[:, None]
    for slope in (2.0, 6.0):
        yield -special.logsumexp(slope * (margin.mT - margin), axis=2)


class Peer(NamedTuple):
    """``scores`` gives one fit's log probabilities, once for each setting that needs no new fit.

    The two best settings are tried again on any ``finer`` peer, which is dearer. A peer that
    ``takes_text`` gets categories and missing values as they are.
    """

    make: Callable[..., Any]
    grid: list[tuple[Any, ...]]
    scores: Callable[[Any, np.ndarray], Iterator[np.ndarray]] = _decision
    inner_folds: int = 5
    fewest_of_a_class: int = 1
    finer: "Peer | None" = None
    takes_text: bool = False


SHRINKAGES = [(1e-6,), (1e-4,), (1e-3,), (1e-2,), (0.1,), (0.4,)]
PEERS = {
    "LDA": Peer(lambda d, s: LinearDiscriminantAnalysis(solver="lsqr", shrinkage=s), SHRINKAGES),
    "QDA": Peer(
        lambda d, s: QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=s, tol=0),
        SHRINKAGES,
        fewest_of_a_class=2,
    ),
    "logistic": Peer(
        lambda d, C: LogisticRegression(C=C, max_iter=300), [(10.0**k,) for k in range(-2, 4)]
    ),
    "forest": Peer(
        lambda d, share: RandomForestClassifier(TREES, max_features=share, random_state=0),
        [("sqrt",), (0.5,)],
        _votes,
        inner_folds=3,
    ),
    "boosting": Peer(
        lambda d, leaves: HistGradientBoostingClassifier(
            max_iter=max(ROUNDS),
            max_leaf_nodes=leaves,
            min_samples_leaf=10,
            l2_regularization=0.1,
            max_features=0.5,
            early_stopping=False,
            random_state=0,
        ),
        [(4,), (20,)],
        _by_round,
        inner_folds=3,
    ),
    "SVM": Peer(
        lambda d, C, gamma: SVC(C=C, gamma=gamma / d, decision_function_shape="ovo"),
        list(itertools.product([1, 10, 100, 1000, 10_000], [0.02, 0.08, 0.35, 1.5, 6])),
        _coupled,
        finer=Peer(
            lambda d, C, gamma: SVC(C=C, gamma=gamma / d, probability=True, random_state=0),
            [],
            lambda model, X: iter([model.predict_log_proba(X)]),
        ),
    ),
    "CatBoost": Peer(_catboost, [(3,), (6,)], _by_stage, inner_folds=3, takes_text=True),
}


def _text_columns(X: pd.DataFrame) -> list[Any]:
    return [name for name, dtype in X.dtypes.items() if dtype.kind not in "biuf"]


def _as_text(X: pd.DataFrame) -> pd.DataFrame:
    return X.fillna(dict.fromkeys(_text_columns(X), "missing"))


def _to_numbers(fitted: pd.DataFrame) -> Callable[[pd.DataFrame], np.ndarray]:
    """Standard numbers, with the median for a missing one, and an indicator for each category."""
    text = _text_columns(fitted)
    numbers = fitted.drop(columns=text).astype(float)
    filled = numbers.fillna(numbers.median())
    spread = filled.std(ddof=0).where(filled.nunique() > 1, 1)
    categories = {name: _as_text(fitted)[name].unique().astype(object) for name in text}

    def encoded(X: pd.DataFrame) -> np.ndarray:
        values = (X[numbers.columns].fillna(numbers.median()) - filled.mean()) / spread
        cells = _as_text(X)
        indicators = [cells[[name]].to_numpy() == known for name, known in categories.items()]
        return np.column_stack([values.to_numpy(float), *indicators])

    return encoded


def _fitted(peer: Peer, setting: Any, X: pd.DataFrame, y: np.ndarray, n_classes: int) -> Any:
    """A function from new rows to their scores (variants, n, N)."""
    encoded = _as_text if peer.takes_text else _to_numbers(X)
    usable = np.bincount(y)[y] >= peer.fewest_of_a_class
    rows = encoded(X)[usable]
    options = {"cat_features": _text_columns(X)} if peer.takes_text else {}
    model = peer.make(rows.shape[1], *setting).fit(rows, y[usable], **options)

    def scores(new: pd.DataFrame) -> np.ndarray:
        known = np.array(list(peer.scores(model, encoded(new))))
        found = np.full((*known.shape[:2], n_classes), -np.inf)
        found[..., model.classes_] = known
        return found

    return scores


def tuned(peer: Peer, X: pd.DataFrame, y: np.ndarray, groups: Any, n_classes: int) -> Any:
    """A function from new rows to their probabilities."""
    inner = folds(y, groups, peer.inner_folds if len(y) < LARGE_TABLE else 3)
    truth = np.concatenate([y[held] for _, held in inner])
    tried = []

    def attempt(kind: Peer, setting: Any) -> None:
        parts = [
            _fitted(kind, setting, X.iloc[fit], y[fit], n_classes)(X.iloc[held])
            for fit, held in inner
        ]
        for variant, scores in enumerate(np.concatenate(parts, axis=1)):
            temperature = jsc.models.best_temperature(scores, truth)
            loss = log_loss(jsc.models.class_proba(scores, None, temperature), truth)
            tried.append((loss, len(tried), kind, setting, variant, temperature))

    for setting in peer.grid:
        attempt(peer, setting)
    if peer.finer:
        for setting in list(dict.fromkeys(one[3] for one in sorted(tried)))[:2]:
            attempt(peer.finer, setting)
    *_, kind, setting, variant, temperature = min(tried)
    scores = _fitted(kind, setting, X, y, n_classes)
    return lambda new: jsc.models.class_proba(scores(new)[variant], None, temperature)
