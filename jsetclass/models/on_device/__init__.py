"""The normal family's leave-one-out as one JAX program of fixed shapes.

It is the twin of ``rows``, ``prior`` and ``folds`` for complete rows without covariates or groups.
Small matrices have their own axes first and a batch last, so that a CPU's vectors and a GPU's
threads run along the batch. B is a tile of folds' priors, and m the rows that share one.

Nearly all folds come from subtracting moments (``_priors``, ``_closed_form``). The few for which
that would leave only rounding are fitted afresh (``_refits``, ``_from_rows``).
"""

from jsetclass.models.on_device._draws import noise_of_draws

__all__ = ["noise_of_draws"]
