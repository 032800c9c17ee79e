"""Missing values, censoring and the Student-t, by data augmentation (Tanner & Wong 1987).

Given each unknown cell's value and each row's Student weight, a class is conjugate again. One draw
of all those is an *imputation*, and a likelihood is the mean of the closed form over imputations.

``_classes`` holds classes of any number of tables side by side, ``_sweep`` is one step of them all,
and ``_chains`` runs many. ``_folds`` leaves rows out, under the priors of ``_batches``, by
``_reweighted`` imputations or by ``_refits``. ``_fit`` joins the steps. The arrays are ragged and
need float64, so it all runs in NumPy.
"""

from jsetclass.models.gibbs._fit import fit

__all__ = ["fit"]
