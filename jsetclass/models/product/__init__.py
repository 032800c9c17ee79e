"""The automatic family: a weighted product of simple class densities, the candidates."""

from jsetclass.models.product._cases import case_of
from jsetclass.models.product._centres import MOST_CENTRES, Centres
from jsetclass.models.product._cross_validation import InParts, part_count
from jsetclass.models.product._diamonds import Diamonds
from jsetclass.models.product._ellipses import Ellipses
from jsetclass.models.product._factors import Factor
from jsetclass.models.product._hiding import Hiding, patterns_afforded
from jsetclass.models.product._histograms import Histograms
from jsetclass.models.product._parts import Parts
from jsetclass.models.product._posterior import Product
from jsetclass.models.product._quick_trial import clear_gain
from jsetclass.models.product._transform import Transform

__all__ = [
    "MOST_CENTRES",
    "Centres",
    "Diamonds",
    "Ellipses",
    "Factor",
    "Hiding",
    "Histograms",
    "InParts",
    "Parts",
    "Product",
    "Transform",
    "case_of",
    "clear_gain",
    "part_count",
    "patterns_afforded",
]
