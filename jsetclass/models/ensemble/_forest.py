"""A small random forest (Breiman 2001), as a log f: its votes over the classes' shares.

scikit-learn grows the trees. They are kept as plain arrays, so that a saved model holds no code.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._groups import by_first_appearance
from jsetclass.models.data import Rows, canonical_order, drawn_from_columns
from jsetclass.models.ensemble._view import View, split

TREES = 16
# A split chooses among this share of the traits, and no more than so many.
TRAITS_TRIED = 1 / 3
MOST_TRAITS_TRIED = 6
# A tree has at most so many rows, and rows times classes.
MOST_ROWS = 3000
MOST_CELLS = 40_000
# A class with no vote is taken as this much less likely than by its share.
FLOOR = 0.03
# Whole numbers can lie just on a threshold, where rounding must not decide their side.
PAST_A_TIE = 1e-4


def _grown(X: np.ndarray, y: Int[np.ndarray, "n"], most_rows: int) -> list[Any]:
    """Regression on the classes' indicators splits by Gini's index, in half a classifier's time."""
    import sklearn
    from sklearn.tree import DecisionTreeRegressor

    rng, state = np.random.default_rng(0), np.random.RandomState(0)
    tried = int(np.clip(TRAITS_TRIED * X.shape[1], 1, MOST_TRAITS_TRIED))
    trees = []
    with sklearn.config_context(skip_parameter_validation=True):
        for _ in range(TREES):
            drawn = rng.integers(len(y), size=min(len(y), most_rows))
            indicators = (y[drawn, None] == np.arange(y.max() + 1)).astype(float)
            tree = DecisionTreeRegressor(max_features=tried, random_state=state)
            trees.append(tree.fit(X[drawn], indicators, check_input=False).tree_)
    return trees


class Forest(NamedTuple):
    """The nodes of all trees, which start at ``roots``. A negative child is the leaf ~child.

    The traits are residuals from the ``slopes``. A row that lacks a node's trait goes the way that
    ``if_missing`` says, which was drawn by the shares of the rows that went each way.
    """

    slopes: Float[np.ndarray, "q d"]
    roots: Int[np.ndarray, "trees"]
    trait: Int[np.ndarray, "nodes"]
    threshold: Float[np.ndarray, "nodes"]
    children: Int[np.ndarray, "nodes 2"]
    if_missing: Bool[np.ndarray, "nodes"]
    votes: Float[np.ndarray, "leaves N"]  # over the classes' shares of the rows

    @classmethod
    def of(cls, view: View) -> "Forest":
        """A missing value is drawn from its column, so that it tells nothing of its class."""
        rng = np.random.default_rng(1)
        order = canonical_order(view.adjusted.round(6), view.y, None)
        X, seen = view.adjusted[order], view.seen[order]
        if not seen.all():
            X = drawn_from_columns(X, ~seen, rng)
        # Ties between splits must not be broken by the classes' names.
        y = by_first_appearance(view.y[order])
        classes = view.y[order[np.unique(y, return_index=True)[1]]]
        most_rows = min(MOST_ROWS, max(MOST_CELLS // len(classes), len(classes)))
        trees = _grown(np.nan_to_num(X).astype(np.float32), y, most_rows)

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(tree, name) for tree in trees])

        sizes = [tree.node_count for tree in trees]
        starts = np.cumsum(sizes) - sizes
        children = np.column_stack([joined("children_left"), joined("children_right")])
        is_leaf = children[:, 0] < 0
        children = (children + np.repeat(starts, sizes)[:, None])[~is_leaf]
        number = np.where(is_leaf, -np.cumsum(is_leaf, dtype=int), np.cumsum(~is_leaf) - 1).astype(
            np.int32
        )
        rows = joined("weighted_n_node_samples")
        votes = np.zeros((is_leaf.sum(), len(view.counts)), np.float32)
        votes[:, classes] = joined("value")[is_leaf, :, 0] * len(y) / view.counts[classes]
        return cls(
            slopes=view.shared_trend[0, 1:],
            roots=number[starts],
            trait=joined("feature")[~is_leaf].astype(np.int32),
            threshold=joined("threshold")[~is_leaf] + PAST_A_TIE,
            children=number[children],
            if_missing=rng.random(len(children)) * rows[~is_leaf] < rows[children[:, 1]],
            votes=votes,
        )

    def log_f(self, rows: Rows) -> Float[np.ndarray, "n N"]:
        given, traits, seen = split(rows, self.slopes.shape[1])
        traits -= given[:, 1:] @ self.slopes
        node = np.repeat(self.roots, len(rows))
        moving = np.flatnonzero(node >= 0)
        while len(moving):
            at = node[moving]
            cell = moving % len(rows), self.trait[at]
            side = np.where(seen[cell], traits[cell] > self.threshold[at], self.if_missing[at])
            node[moving] = self.children[at, side.astype(int)]
            moving = moving[node[moving] >= 0]
        votes = sum(self.votes[leaves] for leaves in ~node.reshape(len(self.roots), -1))
        return np.log(votes / len(self.roots) + FLOOR)
