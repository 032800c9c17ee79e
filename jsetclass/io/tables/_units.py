"""Units that are typed beside a number, or under the header."""

import re

UNITS = "mm|cm|dm|m|km|[uµμ]m|nm|in|mg|g|gr|kg|[uµμ]g|oz|lb|ml|l|s|ms|min|hz|khz|ppm|ppb|%|°c?|deg"
UNIT = f"(?i:(?:{UNITS})[23²³]?(?:/(?:{UNITS})[23²³]?)?)"
AFTER_A_NUMBER = rf"^(?P<number>[-+]?[\d.,' ]*\d) ?(?P<unit>{UNIT})\.?$"


def is_unit(text: str) -> bool:
    return re.fullmatch(rf"[(\[]?{UNIT}\.?[)\]]?", text) is not None
