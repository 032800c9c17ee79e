"""The automatic family's product in the saved format.

Candidates are saved as the densities that they made, so a model outlives a change to their recipes.
"""

from typing import Any

import numpy as np

from jsetclass.io.saved._parts import Part
from jsetclass.models import ClosedForm, product

TRANSFORM = Part(
    product.Transform, start="start", length="length", bend="bend", centre="centre", spread="spread"
)
CENTRES = Part(product.Centres, points="points", first_block="first", count="size")
DENSITIES = {
    "ellipses": Part(
        product.Ellipses, trend="trend", whitening="whiten", nu="nu", centres=("centres", CENTRES)
    ),
    "diamonds": Part(product.Diamonds, trend="trend", width="width", centres=("centres", CENTRES)),
    "histograms": Part(product.Histograms, trend="trend", knots="knots", log_ratio="log_ratio"),
}
HELD = Part(
    product.Parts,
    rows="rows",
    true_class="y",
    part="part",
    class_rows="counts",
    trait_count="d",
    row_worth="worth",
)


def _write_factor(factor: product.Factor) -> dict[str, Any]:
    kind = next(kind for kind, part in DENSITIES.items() if part.kind is type(factor.density))
    return {
        "name": factor.name,
        "transform": TRANSFORM.write(factor.transform),
        "reach": factor.reach,
        "kind": kind,
        "density": DENSITIES[kind].write(factor.density),
    }


def _read_factor(entry: dict[str, Any]) -> product.Factor:
    density = DENSITIES[entry["kind"]].read(entry["density"])
    transform = TRANSFORM.read(entry["transform"])
    return product.Factor(entry["name"], transform, density, entry["reach"])


def write_product(fitted: product.Product | None) -> dict[str, Any] | None:
    if fitted is None:
        return None
    return {
        "factors": list(map(_write_factor, fitted.factors)),
        "cases": list(fitted.weights),
        "weights": np.array(list(fitted.weights.values())),
        "held": HELD.write(fitted.held),
    }


def read_product(entry: dict[str, Any], outline: ClosedForm) -> product.Product:
    weights = dict(zip(entry["cases"], entry["weights"], strict=True))
    factors = tuple(map(_read_factor, entry["factors"]))
    return product.Product(factors, weights, HELD.read(entry["held"]), outline)
