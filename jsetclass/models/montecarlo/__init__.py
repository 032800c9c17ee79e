"""The normal family by NUTS in ``fit``. Its closed form whitens NUTS and checks each mean."""

from jsetclass.models.montecarlo._fit import fit
from jsetclass.models.montecarlo._normal_on_device import noise_of_draws

__all__ = ["fit", "noise_of_draws"]
