"""The classes of ``models.fit``, drawn by the sampling pipeline."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jsetclass.models._algebra import grams_by_class
from jsetclass.models._chains import Health
from jsetclass.models._request import Request
from jsetclass.models.conjugate import RoughClasses
from jsetclass.models.data import rank_in_class
from jsetclass.models.sampling import _fit as pipeline
from jsetclass.models.sampling._nuts import ChainSettings
from jsetclass.models.sampling._rounds import PROBES, Host
from jsetclass.models.sampling.built_in._model import EllipticalModel


def draw_classes(
    rough: RoughClasses,
    d: int,
    y: Int[np.ndarray, "n"],
    w: Float[np.ndarray, "n p"],
    request: Request,
) -> tuple[Float[np.ndarray, "N L d p"], Float[np.ndarray, "N L"] | None, Health]:
    """Each draw's root and nu, given the rows w = (1, v - origin).

    Complete normal rows join the prior as sufficient statistics. A few of each class stay rows,
    since the chains are judged by their densities.
    """
    summed = ~np.isnan(w).any(axis=1) & (rough.nu is None) & (rank_in_class(y) >= PROBES)
    own = y[summed]
    gram = rough.prior_gram + grams_by_class(w[summed, 1:].T, own, len(rough.gram))
    df = rough.prior_df + np.bincount(own, minlength=len(gram))
    classes = rough._replace(origin=0 * rough.origin, prior_gram=gram, prior_df=df).take(None)
    model = EllipticalModel.of(classes, np.ones(d, bool))
    y, rows = y[~summed], w[~summed, 1:]
    largest = int(np.bincount(y).max())
    settings = ChainSettings(
        len(gram), request.chains, request.draws, request.warmup, None, largest
    )
    inputs = pipeline.SamplerInputs(
        model.narrowed(), rows, y, np.zeros(len(y), np.int32), request.key_data
    )
    drawn, health = pipeline.draw_classes(inputs, settings, Host(request.progress))
    root, _, nu = model.of_class(slice(None)).roots(np.asarray(drawn.theta, float))
    return root, nu, jax.device_get(health)
