"""What a set is worth, and the Bayes-optimal set for given probabilities.

Classes are column numbers. Every reward is a pytree with ``decide``, ``realised`` and ``expected``.
"""

from jsetclass.rewards._adaptive import (
    NEARLY_NOTHING as NEARLY_NOTHING,
    Adaptive,
    mass_ahead as mass_ahead,
)
from jsetclass.rewards._base import Reward, best_sets as best_sets, check_suits as check_suits
from jsetclass.rewards._block_penalty import BlockPenalty, WrongClassPenalty
from jsetclass.rewards._composite import (
    Composite,
    largest_b as largest_b,
    largest_b_on_ray as largest_b_on_ray,
)
from jsetclass.rewards._cutoff import Proportion, Relative, Threshold
from jsetclass.rewards._exhaustive import Exhaustive
from jsetclass.rewards._hierarchy import Hierarchy as Hierarchy, torn_branch as torn_branch
from jsetclass.rewards._host_ranking import (
    HostBlocks as HostBlocks,
    flushed as flushed,
)
from jsetclass.rewards._multilabel import JointMultiLabel, MultiLabel
from jsetclass.rewards._ranking import (
    Partition as Partition,
    Standing as Standing,
    columns_of as columns_of,
    standing as standing,
)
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
