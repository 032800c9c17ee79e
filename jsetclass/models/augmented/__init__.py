"""Missing values, censoring and the Student-t, by data augmentation (Tanner & Wong 1987).

Given each unknown cell's value and each row's Student weight, a class is conjugate again. A fit
goes through these steps, which ``_fit`` joins:

1. ``_em`` finds the default prior and a start. ``_surrogate`` is the conjugate fit to its rows.
2. ``gibbs``, or NUTS on ``_nuts_target``, draws each class's parameters.
3. ``imputations`` makes those of the ``Conjugate`` predictor from the draws. Where an entry error
   makes the draws mix slowly, collapsed chains take the imputations further.
4. ``_folds`` leaves rows out by importance sampling, and ``_refits`` by fresh chains, into which
   a far row is annealed. The surrogate corrects each fold for having a prior of its own.
"""

from jsetclass.models.augmented._em import fit_by_em
from jsetclass.models.augmented._fit import fit
from jsetclass.models.augmented._surrogate import conjugate_or_surrogate

__all__ = ["conjugate_or_surrogate", "fit", "fit_by_em"]
