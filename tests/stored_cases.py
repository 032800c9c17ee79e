"""The models behind ``tests/stored/``, fitted on simulated rows, and the answers kept with them.

``python tests/stored_cases.py FOLDER`` writes them with the jsetclass that is installed. Do that
once for a format, with the commit that releases it, and never again.
"""

import json
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import commands
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import sklearn
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, ShuffleSplit

import jsetclass as jsc
from jsetclass import rewards

NAMES = np.array(["garden", "marsh", "reed"])
BLOCKS = {"garden": "Sylvia", "marsh": "Acrocephalus", "reed": "Acrocephalus"}
TRAITS = ["wing", "bill"]
SHORT = {"chains": 2, "draws": 60}


def birds(seed, n):
    # The legacy generator's stream is frozen, so these rows are the same under every NumPy.
    rng = np.random.RandomState(seed)
    y = np.arange(n) % 3
    X = pd.DataFrame(np.array([[20, 9], [16, 12], [14, 13]])[y] + 1.5 * rng.randn(n, 2))
    X = X.round(1).set_axis(TRAITS, axis=1)
    return X.assign(age=rng.choice(["adult", "young"], n), day=rng.randint(1, 30, n)), NAMES[y]


X, Y = birds(0, 45)
HELD, HELD_Y = birds(1, 30)
NEW = birds(2, 9)[0]
ANIMALS = np.arange(45) % 15
INCOMPLETE = X[TRAITS].mask(np.arange(90).reshape(45, 2) % 11 == 0)


def with_intervals(rows):
    bill = rows["bill"].astype(object).mask(rows["bill"] < 10, "< LOD")
    season = pd.cut(rows["day"], [0, 10, 20, 30], labels=["early", "middle", "late"])
    return rows[["wing"]].assign(bill=bill, season=season)


def counts(x):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 0.2).expand([x.shape[1]]).to_event(1))
    numpyro.sample("x", dist.Poisson(rate), obs=x)


def shared_spread(x, y):
    mean = numpyro.sample("mean", dist.Normal(15, 5).expand([3, 2]))
    law = dist.Normal(mean[y], numpyro.sample("sd", dist.LogNormal().expand([2])))
    numpyro.sample("x", law.mask(~jnp.isnan(x)), obs=x)


def bayes(rows=X[TRAITS], groups=None, inference="exact", **settings):
    settings = {"delta": 0.1, "progress": False} | settings
    return jsc.BayesSetClassifier(BLOCKS, inference=inference, **settings).fit(rows, Y, groups)


def around_lda(**settings):
    return jsc.SetClassifier(LinearDiscriminantAnalysis(), BLOCKS, delta=0.1, **settings)


def probability_table(rows):
    # The default solver's answer differs between versions of scikit-learn.
    lda = LinearDiscriminantAnalysis(solver="lsqr")
    proba = lda.fit(X[TRAITS], Y).predict_proba(rows[TRAITS])
    return pd.DataFrame(proba.round(4), columns=[f"p_{name}" for name in NAMES])


def tuned_table():
    with tempfile.TemporaryDirectory() as folder:
        probability_table(HELD).assign(species=HELD_Y).to_csv(f"{folder}/p.csv", index=False)
        flags = ["--label", "species", "--delta", "0.1", "--out", folder]
        commands.run("tune", f"{folder}/p.csv", *flags)
        return jsc.load(folder)


def from_a_file():
    """It remembers how its table was read."""
    with tempfile.TemporaryDirectory() as folder:
        X[TRAITS].assign(species=Y).to_csv(f"{folder}/birds.csv", sep=";", decimal=",", index=False)
        flags = ["--label", "species", "--inference", "exact", "--na", "0", "--decimal", "comma"]
        commands.run("fit", f"{folder}/birds.csv", *flags, "--out", folder)
        return jsc.load(folder)


def with_routing():
    with sklearn.config_context(enable_metadata_routing=True):
        return bayes(random_state=np.random.RandomState(3)).set_fit_request(groups="animal")


def by_array():
    clf = jsc.BayesSetClassifier([0, 1, 1], inference="exact", weights=(1, 2, 3))
    return clf.fit(X[TRAITS].assign(constant=1.0).to_numpy(), np.searchsorted(NAMES, Y))


def with_bounds():
    settings = {"resolution": {"wing": 0.1}, "detection_limit": {"bill": 10}} | SHORT
    with jsc.memory_budget("1MB"):  # for few imputations, and so a small file
        return bayes(with_intervals(X), inference="gibbs", **settings)


PRIOR = jsc.models.Prior(mean=np.array([16.0, 11.0]), kappa=0.1, df=5, scale=4 * np.eye(2))

# Those that ``save`` takes. Each is kept as a file and as a pickle.
SAVED = {
    "exact": lambda: bayes(temperature="auto", outlier_level=0.01, allow_empty=False),
    "nuts": lambda: bayes(inference="nuts", **SHORT),
    "gaps": lambda: bayes(INCOMPLETE, inference="nuts", **SHORT),
    "student": lambda: bayes(inference="nuts", family="student", **SHORT),
    "own": lambda: bayes(X[TRAITS].round(), inference="nuts", family=counts, **SHORT),
    "covariates": lambda: bayes(X, covariates=["age", "day"]),
    "cost-covariates": lambda: bayes(X, covariates="day", cost_covariates=["age"]),
    "groups": lambda: bayes(groups=ANIMALS, criterion="exact", weights="class"),
    "calibrated": lambda: bayes(guarantee="per_class").calibrate(HELD, HELD_Y),
    "prior": lambda: bayes(prior=PRIOR, class_prior={"garden": 1, "marsh": 2, "reed": 5}),
    "reward": lambda: bayes(
        reward=rewards.BlockPenalty(lambda k, inside, outside: inside / 9 + outside / 3, [0, 1, 1])
    ),
    "array": by_array,
    "table": tuned_table,
}
PATHS = {name: (genus, "warblers") for name, genus in BLOCKS.items()}
SINCE_FORMAT_2 = {
    "gibbs": lambda: bayes(inference="gibbs", **SHORT),
    "auto": lambda: bayes(INCOMPLETE.assign(age=X["age"]), family="auto", covariates="age"),
    "tree": lambda: bayes(eps=0.5).retune(blocks=PATHS, eps=(0.25, 0.5)),
    "tree-reward": lambda: bayes(reward=rewards.Tree([0.1, 0.2, 0.4], [[0, 1, 1], [0, 0, 0]])),
    "adaptive": lambda: bayes(reward=rewards.Adaptive(None, 0.01, 2), guarantee="marginal"),
    "confidence": lambda: bayes(confidence=0.8).calibrate(HELD, HELD_Y, np.arange(30) // 2),
    "bounds": with_bounds,
    "levels": lambda: bayes(X, covariates="day", covariance_by="age", inference="nuts", **SHORT),
}
SINCE_FORMAT_3 = {
    "categories": lambda: bayes(X[[*TRAITS, "age"]], keep_above=0.15),
    "auto-categories": lambda: bayes(
        INCOMPLETE.assign(age=X["age"]), family="auto", guarantee="per_class"
    ),
    "folds": lambda: bayes(cv=3),
    "species-list": lambda: bayes(class_prior=["marsh", "reed"]),
    "from-a-file": from_a_file,
}
WITH_FAULTS = X[TRAITS].assign(bill=X["bill"].mask(X.index == 7, -999), ring=ANIMALS)
SINCE_FORMAT_4 = {
    "default": lambda: jsc.BayesSetClassifier(BLOCKS).fit(WITH_FAULTS, Y),
    "joint": lambda: bayes(INCOMPLETE, inference="nuts", family=shared_spread, joint=True),
    "clustered": lambda: bayes(guarantee="clustered", delta=0.3),
    "floor": lambda: bayes(class_delta=0.07, weights="class", delta=0.2),
}
SAVED_IN = {1: SAVED, 2: SAVED | SINCE_FORMAT_2}
SAVED_IN[3] = SAVED_IN[2] | SINCE_FORMAT_3
SAVED_IN[4] = SAVED_IN[3] | SINCE_FORMAT_4
ONLY_PICKLED = {
    "wrapper": lambda: around_lda(cv=ShuffleSplit(3, random_state=0)).fit(X[TRAITS], Y),
    "wrapper-costs": lambda: around_lda(cost_covariates="day").fit(X[[*TRAITS, "day"]], Y),
    "routing": with_routing,
}

REWARDS = [
    rewards.BlockPenalty(lambda k, inside, outside: inside / 9 + outside / 3, [0, 1, 1]),
    rewards.Composite(0.1, [0.2, 0.3, 0.4], [5, 7, 7]),
    rewards.Composite(0.1, 0.2),
    rewards.Exhaustive(lambda members, i: members[i] - members.sum() / 7, 3),
    rewards.IndifferenceZone(0.5),
    rewards.MostProbable(2),
    rewards.MultiLabel([0, 0.1, 0.2, 0.3]),
    rewards.Proportion(0.2),
    rewards.Reject(0.7),
    rewards.Relative(0.3),
    rewards.SizePenalty([0, 0, 0.2, 0.5]),
    rewards.Threshold(0.2),
    rewards.Utility.f_beta(3),
    rewards.WrongClassPenalty(lambda k, wrong, outside, size: wrong / 9 + outside / 3, [0, 1, 1]),
]


def other_objects():
    """Whatever else the public functions return, since users pickle that too."""
    y = np.searchsorted(NAMES, Y)
    model, loo = jsc.models.fit(X[TRAITS], y, **SHORT)
    proba = jsc.models.class_proba(loo.log_f)
    rows = (proba, y, [0, 1, 1])
    unfitted = jsc.BayesSetClassifier(BLOCKS, inference="exact", prior=PRIOR, reward=REWARDS[1])
    search = GridSearchCV(unfitted, {"temperature": [1, 2]}, scoring=jsc.set_scorer("exact"), cv=2)
    return {
        "model": model,
        "model's answer": model.log_likelihood(NEW[TRAITS]).log_f,
        "unfitted": unfitted,
        "search": search.fit(X[TRAITS], Y),
        "search's answer": search.predict_proba(NEW),
        "rewards": REWARDS,
        "results": [
            loo,
            model.health,
            model.prior,
            jsc.tuning.choose_b(*rows, 0.5, "covered"),
            jsc.tuning.curve(*rows, 0.5),
            jsc.tuning.grid(*rows, [0.1], [0.2]),
            jsc.tuning.regress_c(proba, y, X["day"]),
            jsc.tuning.sweep({"flat": proba}, *rows[1:], {"equal": np.ones(3)})[0],
            jsc.metrics.coverage_by_class(proba > 0.2, y),
            jsc.metrics.set_table(proba > 0.2, y),
            jsc.best_population([[0.0], [1.0]], 0.1),
            jsc.io.Table(None, ["a note"]),
            jsc.datasets.load_penguins()._replace(X=None, y=None),
        ],
    }


def new_rows(name):
    if name == "table":
        return probability_table(NEW)
    if name == "bounds":
        return with_intervals(NEW)
    if name == "array":
        return NEW[TRAITS].assign(constant=1.0).to_numpy()
    if name in ("auto-categories", "joint"):
        return NEW.assign(wing=NEW["wing"].mask(NEW.index < 3))
    return NEW[TRAITS].round() if name == "own" else NEW


def answers(clf, name):
    """What a stored model must go on saying. The last step retunes it."""
    rows = new_rows(name)
    found = {
        "settings": sorted(clf.get_params(deep=False)),
        "classes": clf.classes_,
        "blocks": clf.blocks_,
        "class_weights": clf.class_weights_,
        "warnings": clf.warnings_,
        "proba": clf.predict_proba(rows),
        "sets": clf.predict_set(rows),
        "p_values": clf.predict_p_values(rows),
        "loo_proba": clf.loo_proba_,
        "loo_sets": clf.loo_sets_,
    }
    if clf.choice_:
        found |= {"b": clf.predict_b(rows), "non_reward": clf.choice_.non_reward}
    if isinstance(clf, jsc.BayesSetClassifier):
        found["outlier_p"] = clf.predict_outlier_p_values(rows)
        found["loo_status"] = clf.loo_status_
        found["traits"] = clf.traits_
        found["temperature"] = clf.temperature_
        if clf.model_.health:
            found["r_hat"] = clf.model_.health.r_hat
            draws = clf.model_.draws()
            found |= {f"mean {key}": value.mean(axis=(0, 1)) for key, value in draws.items()}
    else:
        found["loo_rows"] = clf.loo_rows_
    found["retuned sets"] = clf.retune(delta=0.3, eps=(2, 1) if name == "tree" else 2).predict_set(
        rows
    )
    return {key: np.asarray(value).tolist() for key, value in found.items()}


def write(folder):
    folder.mkdir(parents=True)
    expected = {}
    saved = SAVED_IN[max(SAVED_IN)]
    for name, make in (saved | ONLY_PICKLED).items():
        clf = make()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(clf))
        if name in saved:
            jsc.save(clf, folder / f"{name}.jsetclass")
        expected[name] = answers(clf, name)
    (folder / "others.pickle").write_bytes(pickle.dumps(other_objects()))
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in expected.items()]
    (folder / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    import stored_cases  # under its own name, by which pickles find ``counts``

    warnings.simplefilter("ignore")
    stored_cases.write(Path(sys.argv[1]))
