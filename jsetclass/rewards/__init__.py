"""What a set is worth, and the Bayes-optimal set for given probabilities.

Classes are column numbers. Every reward is a pytree with ``decide``, ``realised`` and ``expected``.
"""

from jsetclass.rewards._adaptive import Adaptive
from jsetclass.rewards._base import Reward
from jsetclass.rewards._block_penalty import BlockPenalty, WrongClassPenalty
from jsetclass.rewards._composite import Composite
from jsetclass.rewards._cutoff import Proportion, Relative, Threshold
from jsetclass.rewards._exhaustive import Exhaustive
from jsetclass.rewards._multilabel import JointMultiLabel, MultiLabel
from jsetclass.rewards._single import IndifferenceZone, Reject
from jsetclass.rewards._size import MostProbable, SizePenalty, Utility
from jsetclass.rewards._tree import Tree

__all__ = [
    "Adaptive",
    "BlockPenalty",
    "Composite",
    "Exhaustive",
    "IndifferenceZone",
    "JointMultiLabel",
    "MostProbable",
    "MultiLabel",
    "Proportion",
    "Reject",
    "Relative",
    "Reward",
    "SizePenalty",
    "Threshold",
    "Tree",
    "Utility",
    "WrongClassPenalty",
]
