"""Reported rates beside true ones: python -m benchmarks.calibration [GROUP] [--only WORD]

Each study draws classes, fits on a table of them, and then classifies new rows of the same
classes. All rows are simulated. ``benchmarks.real_rates`` does the same for real tables.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jsetclass as jsc
from benchmarks import paper
from benchmarks.markdown import print_header, print_row

OUTLIER_LEVEL = 0.01
# Warnings that the rates may not hold. The others are about sets that are poor but as reported.
DOUBT = ("to promise delta", "needs at least", "single group", "far more often", "may not hold")
# How many tables each study draws, by its group. Those that sample take far longer.
TABLES = {"complete": 100, "auto": 25, "incomplete": 10}


@dataclass(frozen=True)
class Study:
    """Classes ``apart`` sd from each other, with ``counts`` rows, or animals of ``repeats`` rows.

    ``shared`` is the share of variance between animals. ``gaps`` is the share of cells emptied in
    all rows, and new rows have only their first ``traits_left`` traits. About a share ``censored``
    of cells lies below a limit, and with ``ranks`` each trait is ordinal. ``adults`` is the share
    of rows whose sd is twice the others'. The last class has ``unlike`` times the first one's sd.
    With ``categories``, all traits but the first are cut into so many, and have no order.

    The rest make rows that the table cannot vouch for. With ``unmeasured``, the last class has no
    fitted value of the first trait, in which it lies so many sd further out. A share
    ``new_censored`` of new rows' cells lies below another limit. Animals that are not ``grouped``
    show only in the table's index.
    """

    counts: tuple[int, ...]
    d: int
    apart: float = 3.0
    repeats: int = 1
    shared: float = 0.8
    gaps: float = 0.0
    traits_left: int | None = None
    nu: float | None = None
    covariate: bool = False
    sites: int = 0
    censored: float = 0.0
    ranks: int = 0
    categories: int = 0
    adults: float = 0.0
    unlike: float = 1.0
    unmeasured: float = 0.0
    new_censored: float = 0.0
    grouped: bool = True
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def group(self) -> str:
        if self.settings.get("family") == "auto":
            return "auto"
        unknown = self.gaps or self.traits_left or self.censored or self.ranks or self.unmeasured
        is_sampled = unknown or self.settings.get("family") == "student"
        return "incomplete" if is_sampled else "complete"

    def __str__(self) -> str:
        alike = len(set(self.counts)) == 1
        sizes = (
            f"{len(self.counts)} x {self.counts[0]}" if alike else "+".join(map(str, self.counts))
        )
        parts = [
            sizes + (f" animals of {self.repeats} rows" if self.repeats > 1 else ""),
            f"d = {self.d}",
            "noise" if not self.apart else "",
            f"{self.shared:.0%} between animals" if self.repeats > 1 else "",
            f"{self.gaps:.0%} missing" if self.gaps else "",
            f"{self.censored:.0%} below a limit" if self.censored else "",
            f"{self.new_censored:.0%} in new rows" if self.new_censored else "",
            "the last class lacks a trait" if self.unmeasured else "",
            "" if self.grouped else "no groups given",
            f"ordinal with {self.ranks} ranks" if self.ranks else "",
            f"{self.categories} categories a trait" if self.categories else "",
            f"covariance by age, {self.adults:.0%} adults" if self.adults else "",
            f"sd 1 to {self.unlike:g}" if self.unlike > 1 else "",
            f"new rows have {self.traits_left}" if self.traits_left else "",
            f"t with {self.nu:g} df" if self.nu else "",
            "a covariate" if self.covariate else "",
            f"costs by {self.sites} idle sites" if self.sites else "",
            *(f"{name}={value}" for name, value in self.settings.items()),
        ]
        return ", ".join(filter(None, parts))


STUDIES = [
    Study((20,) * 2, 2),
    Study((20,) * 2, 30, apart=0),
    Study((20,) * 2, 100, apart=0),
    Study((20,) * 2, 200),
    Study((18,) * 3, 40, apart=0),
    Study((10,) * 4, 10),
    Study((3,) * 20, 10),
    Study((3,) * 50, 5),
    Study((12,) * 50, 8),
    Study((400,) * 2, 2),
    Study((400,) * 2, 20),
    Study((400, 400, 10, 2), 3),
    Study((3,) * 2, 2),
    Study((10,) * 4, 10, covariate=True),
    Study((30,) * 3, 5, nu=3),
    Study((5,) * 4, 10, repeats=10),
    Study((5,) * 4, 10, repeats=10, shared=0.3),
    Study((5,) * 4, 10, repeats=10, shared=0.98),
    Study((3,) * 2, 3, repeats=20),
    Study((20,) * 3, 5, repeats=5),
    Study((10,) * 4, 10, settings={"criterion": "block_covered"}),
    Study((40,) * 3, 10, settings={"guarantee": "per_class", "weights": "class"}),
    Study((10,) * 4, 30, settings={"temperature": "auto"}),
    Study((50,) * 4, 3, sites=25),
    Study((10,) * 4, 10, settings={"guarantee": None}),
    Study((200, 60, 30), 3, settings={"guarantee": None, "weights": "class"}),
    Study((400, 400, 10, 2), 3, settings={"guarantee": None, "weights": "rare"}),
    Study((10,) * 4, 10, settings={"guarantee": None, "criterion": "exact"}),
    Study((10,) * 4, 10, settings={"guarantee": None, "criterion": "within_block"}),
    Study((30,) * 4, 6, traits_left=1),
    Study((10,) * 4, 10, traits_left=4),
    Study((10,) * 4, 6, gaps=0.2),
    Study((10,) * 2, 10, apart=0, gaps=0.05),
    Study((10,) * 4, 10, nu=4, settings={"family": "student"}),
    Study((10,) * 4, 6, censored=0.5),
    Study((10,) * 2, 15, apart=0, censored=0.5),
    Study((10,) * 4, 6, ranks=3),
    Study((10,) * 2, 15, apart=0, ranks=2),
    Study((20,) * 3, 6, ranks=3, traits_left=2),
    Study((20,) * 4, 5, adults=0.3),
    Study((20,) * 2, 30, apart=0, adults=0.3),
    Study((20,) * 4, 5, adults=0.05),
    Study((6,) * 4, 5, repeats=5, adults=0.3),
    Study((20,) * 3, 5, adults=0.3, gaps=0.1),
    Study((10,) * 4, 60, unlike=3),
    Study((10,) * 4, 6, categories=8),
    Study((10,) * 4, 60, unlike=10),
    Study((10,) * 4, 60, unlike=40),
]

AUTO = {"family": "auto"}
STUDIES += [
    Study((20,) * 2, 2, settings=AUTO),
    Study((20,) * 2, 30, apart=0, settings=AUTO),
    Study((20,) * 2, 100, apart=0, settings=AUTO),
    Study((10,) * 4, 10, settings=AUTO),
    Study((3,) * 20, 10, settings=AUTO),
    Study((400, 400, 10, 2), 3, settings=AUTO),
    Study((10,) * 4, 10, covariate=True, settings=AUTO),
    Study((30,) * 3, 5, nu=3, settings=AUTO),
    Study((5,) * 4, 10, repeats=10, settings=AUTO),
    Study((5,) * 4, 10, repeats=10, shared=0.98, settings=AUTO),
    Study((20,) * 3, 5, repeats=5, settings=AUTO),
    Study((30,) * 4, 6, traits_left=1, settings=AUTO),
    Study((10,) * 4, 10, traits_left=4, settings=AUTO),
    Study((10,) * 4, 6, gaps=0.2, settings=AUTO),
    Study((10,) * 4, 60, unlike=40, settings=AUTO),
    Study((10,) * 4, 6, censored=0.5, settings=AUTO),
    Study((10,) * 4, 6, categories=8, settings=AUTO),
]

# Rows that the table cannot vouch for.
STUDIES += [
    Study((60,) * 3, 4, unmeasured=6, settings={"outlier_level": 0.001}),
    Study((60,) * 3, 4, unmeasured=6, settings={"outlier_level": 0.001} | AUTO),
    Study((60,) * 4, 3, censored=0.02, new_censored=0.7),
    Study(
        (300,) * 30, 8, apart=9, traits_left=7, settings={"guarantee": "per_class", "delta": 0.01}
    ),
    Study((12,) * 3, 4, repeats=4, shared=0.98, grouped=False, settings=AUTO),
    Study((1,) * 40, 4, apart=6),
]


class Simulation:
    def __init__(self, study: Study, seed: int) -> None:
        self.study = study
        self.rng = np.random.default_rng(seed)
        shape = (len(study.counts), study.d)
        self.means = study.apart * self.rng.normal(size=shape) / np.sqrt(2 * study.d)
        self.spread = np.exp(0.15 * bool(study.apart) * self.rng.normal(size=shape))
        self.spread *= np.geomspace(1 / study.unlike, 1, len(study.counts))[:, None]
        self.mixing = np.eye(study.d) + 0.5 * self.rng.normal(size=(study.d,) * 2) / study.d**0.5

    def table(self, y: np.ndarray, animal: np.ndarray, censored: float) -> pd.DataFrame:
        study = self.study
        rng = self.rng
        noise = rng.normal(size=(len(y), study.d))
        if study.repeats > 1:
            own = rng.normal(size=noise.shape)[animal]
            noise = np.sqrt(study.shared) * own + np.sqrt(1 - study.shared) * noise
        if study.nu:
            noise /= np.sqrt(rng.chisquare(study.nu, (len(y), 1)) / study.nu)
        if study.adults:
            adult = rng.random(len(y))[animal] < study.adults
            noise *= 1 + adult[:, None]
        X = pd.DataFrame((self.means[y] + noise * self.spread[y]) @ self.mixing).add_prefix("x")
        X = X.mask(rng.random(X.shape) < study.gaps)
        X["x0"] += study.unmeasured * (y == len(study.counts) - 1)
        if censored:
            limit = float(special.ndtri(censored))
            X = X.astype(object).mask(limit > X, f"<{limit}")
        if study.ranks:
            cuts = special.ndtri(np.linspace(0, 1, study.ranks + 1))
            X = X.apply(pd.cut, bins=cuts, labels=range(study.ranks))
        if study.categories:
            cuts = special.ndtri(np.linspace(0, 1, study.categories + 1))
            for name in X.columns[1:]:
                X[name] = pd.cut(X[name], cuts, labels=False).astype("category")
        if study.covariate:
            age = rng.normal(size=len(y))
            X = X.add(age, axis=0).assign(age=age)
        if study.adults:
            X["adult"] = pd.Categorical(adult, [False, True])
        if study.sites:
            X["site"] = pd.Categorical(rng.permutation(len(y)) % study.sites)
        return X

    def fitted_rows(self) -> tuple[pd.DataFrame, np.ndarray, np.ndarray | None]:
        study = self.study
        animal = np.repeat(np.arange(sum(study.counts)), study.repeats)
        y = np.repeat(np.arange(len(study.counts)), study.counts)[animal]
        X = self.table(y, animal, study.censored)
        if study.unmeasured:
            X.loc[y == y.max(), "x0"] = np.nan
        if not study.grouped:
            return X.set_axis(animal), y, None
        return X, y, animal if study.repeats > 1 else None

    def new_rows(self, n: int) -> tuple[pd.DataFrame, np.ndarray]:
        """The same number of each class, each from a new animal."""
        y = np.arange(n) % len(self.study.counts)
        X = self.table(y, np.arange(n), self.study.new_censored or self.study.censored)
        if self.study.traits_left:
            X.iloc[:, self.study.traits_left : self.study.d] = np.nan
        return X, y


class Trial(NamedTuple):
    """The first three are of the rule's criterion; ``held`` is for each of R1..R4."""

    reported: float
    true: float
    size: float
    held: np.ndarray
    flagged: float
    doubted: bool


def trial(study: Study, seed: int) -> Trial:
    simulation = Simulation(study, seed)
    blocks = np.arange(len(study.counts)) // 2
    settings = {
        "inference": "auto",
        "guarantee": "marginal",
        "covariates": "age" if study.covariate else None,
        "covariance_by": "adult" if study.adults else None,
        "cost_covariates": "site" if study.sites else None,
        "mend": not study.grouped,
    }
    clf = paper.Classifier(blocks, progress=False, random_state=seed, **settings)
    clf.set_params(**study.settings)
    with warnings.catch_warnings(action="ignore", category=jsc.JSetClassWarning):
        clf.fit(*simulation.fitted_rows())
    # So many that their own noise is small beside the intervals.
    X, y = simulation.new_rows(
        max(20 * sum(study.counts), 500 if study.gaps or study.censored or study.ranks else 2000)
    )
    with warnings.catch_warnings(action="ignore", category=jsc.JSetClassWarning):
        sets = clf.predict_set(X)
        flagged = clf.predict_outlier_p_values(X[:2000]).max(axis=1) < OUTLIER_LEVEL
    true = jsc.metrics.non_reward_rates(sets, y, blocks, clf.class_weights_)
    rates = clf.rates()
    share = np.array(study.counts) / sum(study.counts) / np.bincount(y)
    r = jsc.metrics.CRITERIA.index(clf.criterion)
    return Trial(
        reported=rates["rate"].iloc[r],
        true=true[r],
        size=sets.sum(axis=1) @ share[y],
        held=np.array((rates["low"] - 1e-9 <= true) & (true <= rates["high"] + 1e-9)),
        flagged=np.average(flagged, weights=share[y[:2000]]),
        doubted=any(words in text for text in clf.warnings_ for words in DOUBT),
    )


def cells_of(study: Study, repeats: int) -> list[str]:
    trials = [trial(study, seed) for seed in range(repeats)]
    mean = Trial(*(np.mean(values, axis=0) for values in zip(*trials, strict=True)))
    error = np.std([one.true for one in trials]) / np.sqrt(repeats)
    # The rates are those of rows with all traits, so only the target holds for rows with fewer.
    has_rates = not (study.traits_left or study.new_censored or np.isnan(mean.reported))
    held = " ".join(f"{100 * share:.0f}" for share in mean.held) if has_rates else "-"
    return [
        str(study),
        str(repeats),
        "none" if np.isnan(mean.reported) else f"{mean.reported:.1%}",
        f"{mean.true:.1%} ± {100 * error:.1f}",
        f"{mean.size:.2f}",
        held,
        f"{mean.flagged:.1%}",
        f"{mean.doubted:.0%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", nargs="?", choices=TABLES, help="by default, all three")
    parser.add_argument("--only", default="", help="run the studies whose name has these words")
    parser.add_argument("--tables", type=int, help="how many each study draws")
    arguments = parser.parse_args()
    studies = [
        study
        for study in STUDIES
        if arguments.group in (None, study.group) and arguments.only in str(study)
    ]
    repeats = [arguments.tables or TABLES[study.group] for study in studies]
    print_header(
        *("Classes x rows, traits, settings", "Tables", "Reported", "True", "Set size"),
        *("Intervals hold (%)", "Outliers at 1%", "Warned"),
    )
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for cells in pool.map(cells_of, studies, repeats):
            print_row(*cells)


if __name__ == "__main__":
    main()
