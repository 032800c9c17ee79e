"""Which function carries out each method.

Each is ``fit(data, given, request) -> Fitted``, where ``given`` is the user's prior in the units of
the ``data``, or ``None``. The closed form and NUTS also take traced rows.
"""

from collections.abc import Callable

from jsetclass.models import _exact, conjugate, ensemble, gibbs
from jsetclass.models._fitted import Fitted
from jsetclass.models._request import Method, Request
from jsetclass.models.data import Dataset
from jsetclass.models.sampling import built_in, custom

METHODS: dict[Method, Callable[[Dataset, conjugate.Prior | None, Request], Fitted]] = {
    Method.ENSEMBLE: ensemble.fit,
    Method.CLOSED_FORM: _exact.fit,
    Method.NUTS_ON_STATISTICS: built_in.fit_on_statistics,
    Method.NUTS_ON_ROWS: built_in.fit_on_rows,
    Method.NUTS_ON_OWN_MODEL: custom.fit,
    Method.GIBBS: gibbs.fit,
}
