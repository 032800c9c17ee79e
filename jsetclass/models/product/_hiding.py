"""What the product would have given some labelled rows, had they lacked traits."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jsetclass._engine import one_blas_thread
from jsetclass._groups import Groups, deal, fold_count
from jsetclass.models.data import Rows
from jsetclass.models.product._cases import case_of
from jsetclass.models.product._factors import Factor
from jsetclass.models.product._parts import Parts
from jsetclass.models.product._posterior import Product, weighted

# Fewer parts, of fewer rows, make a weaker model than the fitted one, and so err on the safe side.
PARTS = 5
# Nominal seconds for the patterns of gaps that are tried one by one.
SECONDS = 10.0


def patterns_afforded(n: int, n_classes: int, d: int) -> int:
    each = 0.04 + n * (4e-8 * n + 1e-6 * n_classes) * (1 + d**2 / 500)
    return max(int(SECONDS / each), 8)


class Hiding:
    """The candidates are fitted again without each part of these complete rows."""

    def __init__(
        self, product: Product, rows: Rows, y: Int[np.ndarray, "n"], groups: Groups
    ) -> None:
        self.product = product
        part = deal(y, groups, min(PARTS, fold_count(len(y), groups)))
        counts = np.bincount(y, minlength=len(product.held.counts))
        self.parts = Parts(rows, y, part, counts, product.held.d, product.held.worth)
        self.factors: list[tuple[Factor, ...]] = []
        with one_blas_thread():
            for k in np.unique(part) if part.any() else ():
                self.factors.append(self.parts.factors(part != k, product.names))

    def log_f(self, hidden: Bool[np.ndarray, "#n d"]) -> Float[np.ndarray, "n N"]:
        rows, _, part, counts, d, _ = self.parts
        rows = np.hstack([rows[:, :-d], np.where(hidden, np.nan, rows[:, -d:])])
        # The rows are all of one case.
        weights = self.product.weights_for(case_of(rows[:1], d).tolist(), None)[0]
        log_f = np.zeros((len(rows), len(counts)))
        with one_blas_thread():
            for k, factors in enumerate(self.factors):
                log_f[part == k] = weighted(factors, weights, rows[part == k], len(counts))
        return log_f
