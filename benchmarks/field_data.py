"""Missing values and heavy tails: python -m benchmarks.field_data TASK FILE --label COL

``accuracy`` compares both samplers with long plain Gibbs chains. ``speed`` times
``inference="auto"`` beside a plain Gibbs sampler of equal accuracy, and beside an earlier release.
``size`` times one fit beside the penguins' first NUTS fit. ``growth`` takes no file, and times ten
times the rows and the patterns of missing values. FILE can be the word "slips", for simulated rows
with missing values and tenfold entry errors.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jsetclass as jsc
from benchmarks import plain_gibbs
from benchmarks.measure import normal_classes, timed
from jsetclass.cli import labelled_rows, without_tracebacks

# Only public names of the first release, since it runs this too.
TIMED_FIT = """
import json, resource, sys, time, warnings
import numpy as np
import jsetclass as jsc
warnings.simplefilter("ignore")
table, (settings, calls, predict) = np.load(sys.argv[1]), json.loads(sys.argv[2])
estimator, seconds = jsc.BayesSetClassifier(progress=False, **settings), []
for _ in range(calls):
    start = time.perf_counter()
    estimator.fit(table["X"], table["y"])
    if predict:
        estimator.predict_proba(table["X"])
    seconds.append(time.perf_counter() - start)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak /= 1e9 if sys.platform == "darwin" else 1e6
print(json.dumps([seconds, peak, float(np.mean(estimator.loo_status_ == "doubtful"))]))
"""
# A class this far below a row's best cannot matter, so the plain chains pass it over.
NEGLIGIBLE = 25.0


def slips() -> tuple[np.ndarray, np.ndarray]:
    """Strongly correlated traits, a tenth of cells empty, and four values ten times too large."""
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(4), [150, 100, 40, 20])
    means = 30 + 2 * rng.normal(size=(4, 1)) + 0.8 * rng.normal(size=(4, 5))
    X = means[y] + 2 * rng.normal(size=(len(y), 1)) + 0.6 * rng.normal(size=(len(y), 5))
    X[rng.random(X.shape) < 0.1] = np.nan
    X[rng.choice(len(y), 4, replace=False), rng.integers(5, size=4)] *= 10
    return X, y


def in_new_process(
    X: np.ndarray,
    y: np.ndarray,
    settings: dict[str, str],
    calls: int = 1,
    predict: bool = False,
    checkout: Path | None = None,
) -> Any:
    """The seconds of each call, the peak memory in GB, and the share of doubtful rows."""
    source = checkout or Path(jsc.__file__).parents[1]
    environment = {"PYTHONPATH": str(source.resolve()), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "table.npz", X=X, y=y)
        command = [
            sys.executable,
            "-c",
            TIMED_FIT,
            "table.npz",
            json.dumps([settings, calls, predict]),
        ]
        return json.loads(
            subprocess.check_output(command, cwd=folder, env=os.environ | environment)
        )


def _proba(log_f: np.ndarray, y: np.ndarray) -> np.ndarray:
    return jsc.models.class_proba(log_f, np.bincount(y) / len(y))


def _hardest(X: np.ndarray, y: np.ndarray, log_f: np.ndarray, count: int) -> np.ndarray:
    """The rows that lie furthest from their class, and those whose class is least clear."""
    by_class = pd.DataFrame(X).groupby(y)
    far = np.nanmax(
        np.abs(X - by_class.transform("median").to_numpy()) / np.nanstd(X, axis=0), axis=1
    )
    unclear = np.argsort(_proba(log_f, y).max(axis=1))
    return np.union1d(np.argsort(-far)[: count // 4], unclear[: count - count // 4])


def accuracy(X: np.ndarray, y: np.ndarray, family: str, folds: int) -> None:
    """Each checked fold gets the default prior of its other rows, and chains of its own."""
    fits = {how: jsc.models.fit(X, y, family=family, inference=how) for how in ("gibbs", "nuts")}
    model, left_out = fits["gibbs"]
    heavy = family == "student"
    rows = _hardest(X, y, left_out.log_f, folds)
    priors = [jsc.models.default_prior(np.delete(X, i, 0), np.delete(y, i), family) for i in rows]
    near = left_out.log_f[rows] > left_out.log_f[rows].max(axis=1, keepdims=True) - NEGLIGIBLE
    loo = plain_gibbs.left_out(X, y, list(rows[:, None]), priors, heavy, 8, 750, near)
    predicted = plain_gibbs.log_likelihood(X, y, model.prior, heavy, X[rows], 64, 300)
    for how, (model, left_out) in fits.items():
        texts = []
        for name, found, truth in (
            ("LOO", left_out, loo),
            ("predicted", model.log_likelihood(X), predicted),
        ):
            proba = _proba(found.log_f, y)
            marked = found.row_status(proba) == "doubtful"
            error = np.abs(proba[rows] - _proba(truth, y)).max(axis=1)[~marked[rows]]
            texts.append(f"{name}: largest error {error.max():.3f}, {marked.mean():.1%} doubtful")
        print(f"{family} by {how}, {len(rows)} rows checked; {'; '.join(texts)}")


def _beside_plain_gibbs(X: np.ndarray, y: np.ndarray, family: str) -> str:
    """LOO and prediction under one given prior. The peer's chains double until it is as accurate.

    Accuracy is judged where we neither refit nor doubt, which spares the peer any fresh chains.
    """
    prior = jsc.models.default_prior(X, y, family)

    def ours(**settings: int) -> tuple[np.ndarray, np.ndarray]:
        model, left_out = jsc.models.fit(
            X, y, family=family, inference="auto", prior=prior, **settings
        )
        log_f, status = map(np.vstack, zip(model.log_likelihood(X), left_out, strict=True))
        return _proba(log_f, y), status.max(axis=1) == 0

    own = timed(ours, 2)
    truth = ours(seed=1, draws=4000)[0]
    proba, plain = own.result
    wanted = max(np.abs(proba - truth)[plain].max(), 0.005)
    for sweeps in 4 * 2 ** np.arange(12):
        peer = timed(
            lambda sweeps=sweeps: plain_gibbs.log_likelihood(
                X, y, prior, family == "student", X, 8, sweeps, 24, True
            ),
            0,
        )
        error = np.abs(_proba(peer.result, y) - truth)[plain].max()
        if error <= wanted or peer.later > 4 * own.later:
            break
    state = "reaches" if error <= wanted else f"is still at {error:.3f}, short of"
    return (
        f"plain Gibbs {state} our {wanted:.3f} after {peer.later:.2f} s, beside our "
        f"{own.later:.2f} s: {peer.later / own.later:.2f}x"
    )


def speed(X: np.ndarray, y: np.ndarray, family: str, release: Path | None) -> None:
    (first, *later), _, _ = in_new_process(X, y, {"family": family, "inference": "auto"}, 3, True)
    print(f"{family}: fit and prediction take {first:.1f} s, and then {min(later):.2f} s")
    if release:
        old = in_new_process(X, y, {"family": family}, 2, True, release)[0]
        print(
            f"the release takes {old[0]:.1f} s, and then {old[1]:.1f} s: "
            f"{old[0] / first:.1f}x and {old[1] / min(later):.1f}x"
        )
    print(_beside_plain_gibbs(X, y, family))


def size(X: np.ndarray, y: np.ndarray, family: str) -> None:
    penguins, kinds, _ = jsc.datasets.load_penguins()
    (unit,), _, _ = in_new_process(penguins.to_numpy(), pd.factorize(kinds)[0], {})
    (seconds,), peak, doubtful = in_new_process(X, y, {"family": family, "inference": "auto"})
    print(
        f"{family}: {seconds:.0f} s, {seconds / unit:.1f} times the penguins' {unit:.1f} s; "
        f"{peak:.2f} GB; {doubtful:.1%} doubtful"
    )


def growth(family: str) -> None:
    """Simulated rows of 4 classes and 10 traits. A fifth of them lack two to four traits."""
    rng = np.random.default_rng(0)
    masks = np.unique(rng.random((5000, 10)).argsort() < rng.integers(2, 5, (5000, 1)), axis=0)
    masks = rng.permutation(masks)
    seconds = []
    for rows, patterns in ((2000, 20), (20_000, 20), (2000, 200)):
        X, y = normal_classes([rows // 4] * 4, d=10)
        X[::5][masks[np.arange(rows // 5) % patterns]] = np.nan
        estimator = jsc.BayesSetClassifier(family=family, inference="auto", progress=False)
        seconds.append(timed(lambda X=X, y=y, own=estimator: own.fit(X, y), 1).later)
    print(
        f"{family}: 2,000 rows in 20 patterns take {seconds[0]:.1f} s; ten times the rows "
        f"{seconds[1] / seconds[0]:.1f} times that, and ten times the patterns "
        f"{seconds[2] / seconds[0]:.1f} times"
    )


def _table(given: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    if str(given["file"]) == "slips":
        return slips()
    _, X, y, *_ = labelled_rows(given)
    X = X.mask(np.random.default_rng(0).random(X.shape) < given["empty"]).dropna(axis=1, how="all")
    return X.to_numpy(float), pd.factorize(y, sort=True)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=("accuracy", "speed", "size", "growth"))
    parser.add_argument("file", type=Path, nargs="?", default=Path("slips"))
    for name in ("label", "traits"):
        parser.add_argument(f"--{name}", help="as for jsetclass fit")
    parser.add_argument("--na", action="append", help="as for jsetclass fit")
    parser.add_argument(
        "--families", nargs="+", choices=("normal", "student"), default=["normal", "student"]
    )
    parser.add_argument("--empty", type=float, default=0.0, help="empty this share of cells")
    parser.add_argument("--folds", type=int, default=24, help="how many folds accuracy checks")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release, for speed")
    given = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
    if str(given["file"]) != "slips" and "label" not in given:
        parser.error("name the column of classes with --label")
    warnings.simplefilter("ignore", jsc.JSetClassWarning)
    X, y = _table(given)
    for family in given["families"]:
        match given["task"]:
            case "accuracy":
                accuracy(X, y, family, given["folds"])
            case "speed":
                speed(X, y, family, given.get("release"))
            case "size":
                size(X, y, family)
            case "growth":
                growth(family)


if __name__ == "__main__":
    with without_tracebacks():
        main()
