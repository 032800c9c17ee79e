"""What a fitted estimator holds. Nothing here is changed once it is made.

A ``Fit`` is what the slow step learnt. A ``Tuning`` is what some settings make of it, and retuning
builds another.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, UInt64

from jsetclass import _checks as checks, models, rewards, tuning
from jsetclass._class_trees import ClassTree, level_numbers
from jsetclass._groups import Groups
from jsetclass.estimators._kept_rows import KeptRows
from jsetclass.estimators._settings import Settings
from jsetclass.estimators._sources import ModelSource, Source
from jsetclass.estimators.inputs import Columns
from jsetclass.models._hidden_traits import FewerTraits
from jsetclass.models._state import ModelState
from jsetclass.rewards._base import best_sets
from jsetclass.tuning._rays import AdaptiveRay, CostRay, Ray
from jsetclass.tuning._rule import Rule

NUMBERS_CACHED = 2**25

# The b of each row, and under a per-class guarantee of each class. ``None`` if rows are alike.
RowCosts: TypeAlias = Float[np.ndarray, "n #N"] | None


class Evidence(NamedTuple):
    """Labelled rows as tuning sees them.

    ``values`` are a model's log likelihoods, or probabilities. ``missing`` marks the empty cells
    among the traits in use, if there are any.
    """

    values: Float[np.ndarray, "n N"]
    y: Int[np.ndarray, "n"]
    cost_design: Float[np.ndarray, "n k"] | None
    groups: Groups = None
    missing: Bool[np.ndarray, "n d"] | None = None
    kept: KeptRows | None = None
    fitted: bool = False  # offered as held out, but seen by the fit
    level: Int[np.ndarray, "n"] | None = None  # of ``covariance_by``
    fold: Groups = None  # of a model's ``cv``
    order: Int[np.ndarray, "n"] | None = None  # canonical, for a model that splits its rows
    reserve: KeptRows | None = None  # more of each class, for a guarantee by class
    outlier_p: Float[np.ndarray, "n"] | None = None  # the largest of any class

    @property
    def left_out_together(self) -> Groups:
        return self.groups if self.fold is None else self.fold

    def with_reserve(self) -> "Evidence":
        return self._replace(kept=self.reserve or self.kept)

    def with_learners(self, model: ModelState, by_class: bool) -> "Evidence":
        """Fit now what hiding traits needs, so that no prediction has to.

        A guarantee ``by_class`` uses the reserve, if there is one.
        """

        def prepared(kept: KeptRows | None) -> KeptRows | None:
            return kept and replace(kept, learners=self.fewer_traits(model, kept).learners)

        reserve = prepared(self.reserve) if by_class else self.reserve
        return self._replace(kept=prepared(self.kept), reserve=reserve)

    def fewer_traits(self, model: ModelState, kept: KeptRows) -> FewerTraits:
        """What leaves these kept rows out, with any of their traits hidden."""
        groups = self.left_out_together
        groups = None if groups is None else groups[kept.index]
        y = self.y[kept.index]
        return FewerTraits(model, kept.traits, kept.covariates, y, groups, kept.learners)


class EntryErrors(NamedTuple):
    """The cells that a fit has set aside."""

    rows: Int[np.ndarray, "m"]
    traits: Int[np.ndarray, "m"]
    values: Float[np.ndarray, "m"]
    is_placeholder: Bool[np.ndarray, "m"]  # such as -999


@dataclass(frozen=True, eq=False)
class Fit:
    classes: np.ndarray
    columns: Columns
    source: Source
    folds: Evidence  # for each row, from a fit without it
    warnings: tuple[str, ...]
    fingerprints: UInt64[np.ndarray, "n"] | None = None  # to know the fitted rows again
    read_with: dict[str, Any] | None = None  # how the command line read the fitted table
    notes: tuple[str, ...] = ()  # what it has mended
    entry_errors: EntryErrors | None = None
    remarks: dict[str, str] = field(default_factory=dict)  # more lines of its summary, by heading

    def with_notes(self, **changes: Any) -> "Fit":
        """The same fit with other words about it. It keeps what it has cached."""
        fit = copy(self)
        vars(fit).update(changes)
        return fit

    @cached_property
    def with_reserve(self) -> "Fit":
        """The same fit, whose kept rows are those of the reserve."""
        return replace(self, folds=self.folds.with_reserve()) if self.folds.reserve else self

    @property
    def model_source(self) -> ModelSource:
        """For what only a ``BayesSetClassifier`` does, such as anything with kept rows."""
        return cast(ModelSource, self.source)

    @property
    def traits(self) -> list[Any]:
        """The names of the traits in use. Another classifier's are unknown."""
        return [self.columns.trait_name(i) for i in self.source.traits]

    @cached_property
    def fewer_traits(self) -> FewerTraits:
        assert self.folds.kept
        return self.folds.fewer_traits(self.model_source.model, self.folds.kept)

    @cached_property
    def _by_pattern(self) -> dict[bytes, np.ndarray]:
        return {}

    def log_f_without(self, hidden: Bool[np.ndarray, "#m d"]) -> Float[np.ndarray, "m N"]:
        """The kept rows' left-out likelihoods with traits hidden. Retuning finds them cached."""
        log_f = self._by_pattern.get(hidden.tobytes())
        if log_f is None:
            log_f = self.fewer_traits.log_f(hidden)
            if len(self._by_pattern) * log_f.size < NUMBERS_CACHED:
                self._by_pattern[hidden.tobytes()] = log_f
        return log_f


class Weighing(NamedTuple):
    """What turns evidence into probabilities.

    A ``counted`` class prior is the classes' shares of the rows, which differ by fold. A prior
    that is given for one prediction may differ by row. With an ``own_prior``, the evidence is no
    log likelihoods but a classifier's probabilities, made under that prior.
    """

    class_prior: Float[np.ndarray, "*n N"]
    temperature: float
    counted: bool = False
    fold_temperature: Float[np.ndarray, "n 1"] | None = None
    own_prior: Float[np.ndarray, "N"] | None = None

    def of_rows(self, rows: Any) -> "Weighing":
        is_by_row = self.class_prior.ndim == 2
        return self._replace(class_prior=self.class_prior[rows]) if is_by_row else self


def proba_of(
    values: Float[np.ndarray, "n N"], weighing: Weighing | None
) -> Float[np.ndarray, "n N"]:
    """With no ``weighing``, the evidence is probabilities already."""
    if weighing is None:
        return values
    if weighing.own_prior is not None:
        # The floor leaves an answer where a classifier gives 0 to every possible class.
        values = np.log(np.maximum(values, 1e-300, dtype=float) / weighing.own_prior)
    if weighing.class_prior.ndim == 1:
        return np.asarray(models.class_proba(values, weighing.class_prior, weighing.temperature))
    with np.errstate(divide="ignore"):
        scores = values / weighing.temperature + np.log(weighing.class_prior)
    return np.asarray(models.class_proba(scores))


def possible_under(weighing: Weighing | None) -> Bool[np.ndarray, "*n #N"]:
    """The classes that the prior does not rule out."""
    return np.ones(1, bool) if weighing is None else weighing.class_prior > 0


def weighted(rule: Rule) -> Rule:
    """An estimator's marginal guarantee holds under any weights."""
    return rule._replace(guarantee="weighted") if rule.guarantee == "marginal" else rule


class Costs(NamedTuple):
    """The reward in use, and unless it is fixed, how it was chosen.

    With a ``regression``, a row's costs are the chosen ones times its fitted cost over ``unit``.
    """

    reward: Any
    choice: tuning.Choice | None = None
    regression: tuning.CostRegression | None = None
    unit: float = 1.0

    def scale(self, design: np.ndarray | None) -> Any:
        if self.regression is None or design is None:
            return 1.0
        return self.regression.cost(design) / self.unit

    def b_at(self, design: np.ndarray | None) -> RowCosts:
        if self.regression is None or self.choice is None:
            return None
        return self.choice.b * self.scale(design)


@dataclass(frozen=True, eq=False)
class Tuning:
    """``fold_scale`` and ``fold_b`` are what each fold row meets, learnt without that row.

    ``held_b`` is the same for calibration rows. Where they are ``None``, ``costs`` has the answer.
    """

    blocks: np.ndarray  # each class's block label
    weighing: Weighing | None
    class_weights: Float[np.ndarray, "N"]
    rule: Rule
    costs: Costs
    calibration: Evidence | None
    loo_proba: Float[np.ndarray, "n N"]
    warnings: tuple[str, ...] = ()
    fold_scale: Float[np.ndarray, "n 1"] | None = None
    fold_b: RowCosts = None
    held_b: RowCosts = None
    tree: ClassTree | None = None  # ``blocks`` is its inner level
    adaptive: rewards.Adaptive | None = None  # the sets to tune, in place of costs
    by_own_floor: Bool[np.ndarray, "n"] | None = None  # tuning rows that a floor of others' misses

    @cached_property
    def b_by_pattern(self) -> dict[bytes, Any]:
        """A cache of the b for each pattern of missing traits. It is never saved."""
        return {}

    @property
    def possible(self) -> Bool[np.ndarray, "N"]:
        """The classes that new rows may have. The others are in no set, and in no rate."""
        possible = np.atleast_2d(possible_under(self.weighing)).sum(axis=0) > 0
        return np.broadcast_to(possible, self.blocks.shape)

    @property
    def block_numbers(self) -> Int[np.ndarray, "N"]:
        return pd.factorize(self.blocks)[0]

    @property
    def branches(self) -> list[np.ndarray]:
        """Each class's label at each level."""
        return [self.blocks] if self.tree is None else self.tree.branches

    @property
    def cost_ray(self) -> CostRay:
        return CostRay(
            level_numbers(self.branches), self.tree.eps if self.tree else (self.rule.eps,)
        )

    @property
    def ray(self) -> Ray:
        return AdaptiveRay(self.adaptive) if self.adaptive else self.cost_ray

    def choose(
        self, proba: Float[np.ndarray, "n N"], y: Any, scale: Any, rule: Rule, weights: Any
    ) -> tuning.Choice:
        """Every b that a row is answered with comes from here."""
        ray, rule = self.cost_ray, weighted(rule)
        with checks.quietly():  # our own warnings have the classes' names
            return tuning.choose_b(
                proba,
                y,
                ray.levels if self.tree else ray.levels[0],
                ray.eps if self.tree else rule.eps,
                rule.criterion,
                rule.delta,
                weights,
                rule.guarantee,
                confidence=rule.confidence,
                class_delta=rule.class_delta,
                design_effect=rule.design_effect,
                possible=None if self.possible.all() else self.possible,
                scale=np.ravel(scale) if np.ndim(scale) else None,
                adaptive=self.adaptive,
            )


@dataclass(frozen=True, eq=False)
class Record:
    """All that a fitted estimator knows. The ``settings`` are those that it was tuned with."""

    fit: Fit
    settings: Settings
    tuning: Tuning

    @property
    def warnings(self) -> list[str]:
        return [*self.fit.warnings, *self.tuning.warnings]

    @property
    def held_out(self) -> bool:
        """Whether the costs were chosen on rows that played no part in the fit."""
        held = self.tuning.calibration
        return not held.fitted if held else self.fit.source.is_held_out

    def tuning_rows(self) -> Evidence:
        """The probabilities that chose the costs: of calibration rows if any, else of the folds."""
        held = self.tuning.calibration
        if held is None:
            return self.fit.folds._replace(values=self.tuning.loo_proba)
        return held._replace(values=proba_of(held.values, self.tuning.weighing))

    def fold_scale(self) -> Any:
        """What multiplies the costs at each row's covariates."""
        return _either(self.tuning.fold_scale, self.tuning.costs.scale(self.fit.folds.cost_design))

    def tuning_scale(self) -> Any:
        if held := self.tuning.calibration:
            return self.tuning.costs.scale(held.cost_design)
        return self.fold_scale()

    def fold_b(self) -> RowCosts:
        return _either(self.tuning.fold_b, self.tuning.costs.b_at(self.fit.folds.cost_design))

    def tuning_b(self) -> RowCosts:
        if held := self.tuning.calibration:
            return _either(self.tuning.held_b, self.tuning.costs.b_at(held.cost_design))
        return self.fold_b()

    def decide(
        self,
        proba: Float[np.ndarray, "n N"],
        b: RowCosts,
        possible: np.ndarray | None = None,
        but: Bool[np.ndarray, "n N"] | None = None,
    ) -> Bool[np.ndarray, "n N"]:
        """``possible`` (n, N) marks the classes that each row may have, in place of the prior.

        The classes in ``but`` are not kept for their cost.
        """
        reward = self.tuning.costs.reward if b is None else self.tuning.ray.reward_at(b)
        sets = np.asarray(best_sets(reward, proba))
        sets = sets if but is None else sets & ~but
        if self.settings.close_call is not None:
            sets = sets | (proba >= self.settings.close_call)
        possible = possible_under(self.tuning.weighing) if possible is None else possible
        sets = sets if possible.all() else sets & possible
        return sets if self.settings.may_be_empty else _never_empty(sets, proba)

    def tuning_sets(self) -> Bool[np.ndarray, "n N"]:
        """The sets that the tuning rows would get as new ones."""
        rows, tuned = self.tuning_rows(), self.tuning
        but = None
        if tuned.by_own_floor is not None:
            is_by_block = tuned.rule.criterion == "block_covered"
            kind = tuned.block_numbers if is_by_block else np.arange(len(tuned.blocks))
            but = tuned.by_own_floor[:, None] & (kind[rows.y, None] == kind)
        return self._but_for_outliers(self.decide(rows.values, self.tuning_b(), but=but), rows)

    def fold_sets(self) -> Bool[np.ndarray, "n N"]:
        if self.tuning.calibration is None:
            return self.tuning_sets()
        sets = self.decide(self.tuning.loo_proba, self.fold_b())
        return self._but_for_outliers(sets, self.fit.folds)

    def _but_for_outliers(self, sets: np.ndarray, rows: Evidence) -> Bool[np.ndarray, "n N"]:
        level = self.settings.outlier_level
        if level is None or rows.outlier_p is None:
            return sets
        return sets & (rows.outlier_p >= level)[:, None]


def _never_empty(
    sets: Bool[np.ndarray, "n N"], proba: Float[np.ndarray, "n N"]
) -> Bool[np.ndarray, "n N"]:
    empty = np.flatnonzero(~sets.any(axis=1))
    sets = sets.copy()
    sets[empty, proba[empty].argmax(axis=1)] = True
    return sets


def _either(first: Any, second: Any) -> Any:
    return second if first is None else first
