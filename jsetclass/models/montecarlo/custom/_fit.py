"""A user's model in ``models.fit``: the pipeline, with as many refits as its folds need."""

import jax
import numpy as np

from jsetclass import _checks as checks
from jsetclass.models._likelihood import DOUBTFUL, Likelihood
from jsetclass.models._method import Fitted, Request
from jsetclass.models.conjugate import Prior
from jsetclass.models.data import Dataset
from jsetclass.models.montecarlo._mean import Sampled
from jsetclass.models.montecarlo.custom._checked import checked_model
from jsetclass.models.montecarlo.custom._draws import CustomDraws
from jsetclass.models.montecarlo.pipeline import (
    ChainSettings,
    FitInputs,
    Host,
    draw_classes,
    left_out_likelihoods,
    padded_table,
)


def fit(data: Dataset, given: Prior | None, request: Request) -> Fitted:
    assert request.model is not None
    custom = checked_model(request.model, data.q, data.rows)
    table, scheme = padded_table(data.rows, data.y, data.groups, data.n_classes)
    scheme = scheme._replace(refits=len(table.y), every_fold=request.loo == "refit")
    settings = ChainSettings(data.n_classes, request.chains, request.draws, request.warmup)
    inputs = FitInputs(custom.model, table, request.sampler(0).key_data())
    host = Host(request.progress)
    densities, health = draw_classes(inputs, settings, host)
    found = left_out_likelihoods(inputs, densities, settings, scheme, host)
    log_f, error, status, _, refitted = (part[: data.n] for part in found)
    # A far class always rests on few draws, so only each row's own class is counted.
    own = (np.arange(data.n), data.y)
    doubtful = np.sum(refitted[own] & (status[own] == DOUBTFUL))
    if doubtful > refitted[own].sum() / 10:
        checks.warn(
            f"{doubtful} of the {refitted[own].sum()} rows whose class was refitted without them "
            "are doubtful, since NUTS failed its checks or they rest on few draws; raise draws and "
            "warmup"
        )
    posterior = Sampled(CustomDraws.of(custom, densities, data))
    return Fitted(posterior, Likelihood(log_f.astype(float), status, error), jax.device_get(health))
