"""What a method is asked for, which method that takes, and which requests are refused."""

from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from jsetclass import _checks as checks, _engine as engine
from jsetclass._progress import Progress
from jsetclass._wording import setting
from jsetclass.models._chains import USUAL_DRAWS
from jsetclass.models.data import RawTable

FAMILIES = ("normal", "student", "auto")
CUSTOM = "custom"
MAX_TRAITS = {"nuts": 100, "gibbs": 200, "exact": 2000}
MAX_ENSEMBLE_TRAITS = 500
WHY_NO_GAPS = (
    "Your own NumPyro model needs complete rows, since it does not look for NaN; give its observed "
    "site .mask(~jnp.isnan(x)), or use the normal or student family"
)


class Method(Enum):
    ENSEMBLE = auto()
    CLOSED_FORM = auto()
    NUTS_ON_STATISTICS = auto()  # of complete normal rows
    NUTS_ON_ROWS = auto()  # of a built-in family
    NUTS_ON_OWN_MODEL = auto()
    GIBBS = auto()


class Keeps(Enum):
    """What a fit keeps of the whole classes."""

    NOTHING = auto()
    PREDICTOR = auto()  # which a file can hold
    POSTERIOR = auto()  # which can pass through ``jit``


class Request(NamedTuple):
    """What to fit, and how. The last fields are set by the array functions."""

    family: str  # one of ``FAMILIES``, or ``CUSTOM`` for the user's NumPyro ``model``
    model: Any  # a function, until it has been traced into a ``NumPyroModel``
    inference: str
    loo: str
    chains: int
    draws: int | None
    warmup: int | None
    seed: int
    progress: Progress
    joint: bool = False  # whether the ``model`` is of all classes at once
    keeps: Keeps = Keeps.PREDICTOR
    leaves_out: bool = True
    key: Any = None  # its two words, in place of the seed
    target_accept_prob: float | None = None
    refits: int | None = None  # the most that NUTS may make
    shares_chains: bool = False  # with the other hosts

    @property
    def key_data(self) -> Any:
        return np.array([0, self.seed], np.uint32) if self.key is None else self.key

    @property
    def usual_draws(self) -> int:
        """Of each chain."""
        return self.draws or -(-USUAL_DRAWS // self.chains)

    def method(self, has_missing: bool, has_censored: bool = False) -> Method:
        """The one place that picks a method. Gibbs cannot be traced, and gives no posterior."""
        if self.family == "auto":
            return Method.ENSEMBLE
        if self.family == CUSTOM:
            return Method.NUTS_ON_OWN_MODEL
        is_conjugate = self.family == "normal" and not (has_missing or has_censored)
        if is_conjugate and self.inference != "gibbs":
            return Method.NUTS_ON_STATISTICS if self.inference == "nuts" else Method.CLOSED_FORM
        return Method.GIBBS if self.keeps is Keeps.PREDICTOR else Method.NUTS_ON_ROWS

    def settled(self, has_missing: bool, has_censored: bool) -> "Request":
        """With the inference that a fitted model reports, in place of ``"auto"``.

        NUTS can draw the classes whose folds Gibbs finds, unless they have censored values.
        """
        match self.method(has_missing, has_censored):
            case Method.ENSEMBLE:
                return self._replace(inference="exact")
            case Method.CLOSED_FORM:
                return self._replace(inference="exact", loo="importance")
            case Method.GIBBS if has_censored or self.inference != "nuts":
                return self._replace(inference="gibbs")
        return self._replace(inference="nuts")


def checked_request(
    family: Any,
    inference: str,
    loo: str,
    chains: int,
    draws: int | None,
    warmup: int | None,
    seed: int = 0,
    progress: Progress = None,
    has_prior: bool = False,
    joint: bool = False,
) -> Request:
    checks.one_of("inference", inference, ("nuts", "exact", "gibbs", "auto"))
    checks.one_of("loo", loo, ("importance", "refit"))
    if not callable(family):
        checks.one_of("family (unless it is a NumPyro model)", family, FAMILIES)
    request = Request(
        family=CUSTOM if callable(family) else family,
        model=family if callable(family) else None,
        inference=inference,
        loo=loo,
        chains=checks.whole("chains", chains, 1),
        draws=None if draws is None else checks.whole("draws", draws, 10),
        warmup=None if warmup is None else checks.whole("warmup", warmup, 1),
        seed=checks.whole("seed", seed, 0) % 2**32,
        progress=progress,
        joint=checks.flag("joint", joint),
    )
    _refuse_combinations(request, has_prior)
    return request


def _refuse_combinations(request: Request, has_prior: bool) -> None:
    family, inference = request.family, request.inference
    if request.joint and family != CUSTOM:
        raise ValueError(
            "joint=True is for your own NumPyro model, model(x, y); the built-in families share "
            "what they can through their default prior, so leave it out"
        )
    if family == "auto":
        if has_prior:
            raise ValueError(
                f"{setting(family='auto')} estimates its own priors; leave prior out, or use "
                f"{setting(family='normal')} or 'student'"
            )
        return
    if inference == "exact" and family != "normal":
        raise ValueError(
            f"the {family} family has no closed form for {setting(inference='exact')}; use "
            f"{setting(inference='nuts')} or 'auto'"
        )
    if inference == "gibbs" and family == CUSTOM:
        raise ValueError(
            f"{setting(inference='gibbs')} is for the normal and student families; your own "
            f"NumPyro model needs {setting(inference='nuts')}"
        )
    if inference == "exact" and request.loo == "refit":
        raise ValueError(
            f"{setting(loo='refit')} makes new draws, which {setting(inference='exact')} has none "
            f"of; use {setting(inference='nuts')}"
        )
    if has_prior and family == CUSTOM:
        raise ValueError(
            "prior is for the normal and student families; put your priors in your NumPyro model"
        )


def why_no_gaps(family: Any, inference: str) -> str | None:
    """Why this family refuses missing values, if it does. A NumPyro model must be traced first."""
    if inference == "exact" and family != "auto":
        return (
            f"The closed form, {setting(inference='exact')}, needs complete rows; "
            f"{setting(inference='nuts')} takes missing values, and so does the quicker "
            f"{setting(inference='auto')}"
        )
    return None


def why_no_bounds(family: Any, inference: str) -> str | None:
    """As ``why_no_gaps``, for cells that are intervals."""
    if callable(family) or family == CUSTOM:
        return "Your own NumPyro model takes no intervals; the built-in families take them"
    if inference == "exact" and family != "auto":
        return (
            f"The closed form, {setting(inference='exact')}, takes no intervals; "
            f"{setting(inference='auto')} does"
        )
    return None


def refuse_unknowns(table: RawTable, family: str, inference: str) -> None:
    """Refuse missing or censored values, if this family and inference cannot take them."""
    if table.bounds and (why := why_no_bounds(family, inference)):
        row, column = np.argwhere(table.bounds.cells)[0]
        raise ValueError(f"row {row}, trait {column - table.q} is an interval. {why}")
    refuse_missing(table.values[:, table.q :], why_no_gaps(family, inference))


def refuse_missing(X: np.ndarray, why: str | None) -> None:
    if why and np.isnan(X).any():
        row, column = np.argwhere(np.isnan(X))[0]
        raise ValueError(f"row {row}, trait {column} is missing (NaN). {why}")


def check_size(n_classes: int, width: int, request: Request) -> None:
    if request.family == "auto" and width > MAX_ENSEMBLE_TRAITS:
        raise ValueError(
            f"{width:,} traits and covariates are over the limit of {MAX_ENSEMBLE_TRAITS} for "
            f"{setting(family='auto')}; use fewer (principal components, say), or "
            f"{setting(family='normal')} with {setting(inference='exact')}"
        )
    limit = MAX_TRAITS[request.inference]
    if request.family != CUSTOM and width > limit:
        other = (
            f", or {setting(inference='auto')}, which takes {MAX_TRAITS['gibbs']}, and "
            f"{MAX_TRAITS['exact']:,} in closed form like {setting(inference='exact')}"
        )
        raise ValueError(
            f"{width:,} traits and covariates are over the limit of {limit:,} for "
            f"{setting(inference=request.inference)}; use fewer (principal components, "
            f"say){other if request.inference == 'nuts' else ''}"
        )
    draws = request.chains * request.usual_draws if request.inference != "exact" else 0
    numbers = n_classes * (width + 1) ** (1 if request.family == CUSTOM else 2)
    engine.require_memory(
        f"a model of {n_classes:,} classes, {width:,} traits and {draws:,} draws",
        numbers * (16 * draws + (300 if request.family == "auto" else 48)),
        f"use fewer draws or traits, or {setting(inference='exact')}",
    )
