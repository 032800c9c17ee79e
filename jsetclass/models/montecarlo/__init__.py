"""The normal family by NUTS in ``fit``. Its closed form whitens NUTS and checks each mean."""

from jsetclass.models.montecarlo._fit import fit
from jsetclass.models.montecarlo._normal import (
    diagonal_powers,
    diagonal_unit,
    frame_of,
    off_diagonal,
)
from jsetclass.models.montecarlo._normal_on_device import noise_of_draws
from jsetclass.models.montecarlo._nuts import sample_classes

__all__ = [
    "diagonal_powers",
    "diagonal_unit",
    "fit",
    "frame_of",
    "noise_of_draws",
    "off_diagonal",
    "sample_classes",
]
