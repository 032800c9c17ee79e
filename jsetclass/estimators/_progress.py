"""What a long fit says on standard error before it starts: how long it may take."""

import logging

from jsetclass.models._forecast import Forecast

LONG_SECONDS = 20


def _roughly(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5 * round(seconds / 5), 5)} seconds"
    if seconds < 5400:
        return f"{seconds / 60:.0f} minutes"
    return f"{seconds / 3600:,.0f} hours"


def announce(forecast: Forecast) -> None:
    if forecast.seconds < LONG_SECONDS:
        return
    text = f"this fit may take about {_roughly(forecast.seconds)}"
    if forecast.faster:
        setting, seconds = forecast.faster
        text += f"; with {setting} it would take about {_roughly(seconds)}"
    # Unless the caller has set up logging, this is printed as it is.
    logging.getLogger("jsetclass").warning(text)
