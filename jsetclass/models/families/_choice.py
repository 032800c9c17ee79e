"""The families by name, and what each can be combined with."""

from typing import Any

from jsetclass import _checks as checks
from jsetclass.models.conjugate import Prior
from jsetclass.models.families._auto import Auto
from jsetclass.models.families._interface import Family, Inference
from jsetclass.models.families._normal import Normal
from jsetclass.models.families._own import Own
from jsetclass.models.families._student import Student

BUILT_IN: dict[str, Family] = {"normal": Normal(), "student": Student(), "auto": Auto()}


def chosen_family(choice: Any, inference: Inference, prior: Prior | None) -> Family:
    """The family that ``choice`` stands for, if it suits the other arguments."""
    if not callable(choice):
        checks.one_of("family (unless it is a NumPyro model)", choice, BUILT_IN)
    family: Family = Own(choice) if callable(choice) else BUILT_IN[choice]
    if not family.samples:
        if prior is not None:
            raise ValueError(
                f"family={family.name!r} estimates its own priors; leave prior out, or use "
                "family='normal' or 'student'"
            )
        return family
    if inference.method == "exact" and not family.has_closed_form:
        raise ValueError(
            f"the {family.name} family has no closed form for inference='exact'; use "
            "inference='nuts' or 'auto'"
        )
    if inference.method == "gibbs" and not family.elliptical:
        raise ValueError(
            "inference='gibbs' is for the normal and student families; your own NumPyro model "
            "needs inference='nuts'"
        )
    if inference.method == "exact" and inference.loo == "refit":
        raise ValueError(
            "loo='refit' makes new draws, which inference='exact' has none of; use inference='nuts'"
        )
    if prior is not None and not family.elliptical:
        raise ValueError(
            "prior is for the normal and student families; put your priors in your NumPyro model"
        )
    return family


def settled(inference: Inference, family: Family, has_missing: bool, has_bounds: bool) -> Inference:
    """``"auto"`` is the closed form where there is one, and else Gibbs if the family has it.

    Only Gibbs takes bounds.
    """
    if has_bounds:
        return inference._replace(method="gibbs")
    if not family.samples:
        return inference._replace(method="exact")
    if inference.method != "auto":
        return inference
    if family.has_closed_form and not has_missing:
        return inference._replace(method="exact", loo="importance")
    return inference._replace(method="gibbs" if family.elliptical else "nuts")


def why_no_gaps(family: Any, inference: str) -> str | None:
    """Why this family, or the family of this name, refuses gaps; ``None`` if it takes them."""
    if callable(family) or family == Own.name:
        return "Your own NumPyro model needs complete rows; family='normal' and 'student' take gaps"
    if inference == "exact" and family != Auto.name:
        return (
            "The closed form, inference='exact', needs complete rows; "
            "inference='nuts' takes gaps, and so does the quicker inference='auto'"
        )
    return None


def why_no_bounds(family: Any, inference: str) -> str | None:
    """As ``why_no_gaps``, for cells that are intervals."""
    remedy = "family='normal' and 'student' take them"
    if callable(family) or family == Own.name:
        return f"Your own NumPyro model takes no intervals; {remedy}"
    if family == Auto.name:
        return f"family='auto' has no density, and so no probability for an interval; {remedy}"
    if inference == "exact":
        return "The closed form, inference='exact', takes no intervals; inference='auto' does"
    return None
