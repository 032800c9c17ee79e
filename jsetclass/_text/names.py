"""What a column's name and cells say of its kind."""

import re

import numpy as np
import pandas as pd


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DATES = _words(
    "date datum year yr month day week hour minute time timestamp doy season "
    "monat woche mois jour semaine fecha mes día dia maand dag månad"
)
# These name an identifier whatever its values. The next do so only of whole numbers.
IDS = _words("id code serial key uuid barcode")
NUMBER = _words("no nr num number nummer numero número numéro nro")
COUNTERS = NUMBER | _words("index row ring band tag record sample specimen reading")
CATEGORIES = _words(
    "age sex net site station observer ringer bander group block batch plot speaker subject "
    "individual stage status class type location locality region species genus family nest trap"
)
ANIMALS = _words("individual speaker subject animal bird group record ring band tag specimen id")
PLACES = _words(
    "lat latitude lon lng longitude easting northing utm gps elevation altitude coord "
    "latitud latitudine altitud breitengrad längengrad"
)
LONGITUDES = _words("lon lng long longitude longitud longitudine längengrad")
LATITUDES = _words("lat latitude latitud latitudine breitengrad")
ALSO_OF_ANIMALS = _words("lat lon long elevation")
# What else the name of a coordinate may hold.
DEGREES = _words(
    "decimal dec dd deg degrees wgs verbatim minimum maximum min max in meters m n e site"
)
PERSONAL = _words(
    "phone telephone tel mobile email mail address owner observer ringer bander collector note "
    "notes comment comments remark remarks"
)
RINGS = _words("ring band tag")
OF_A_RING = _words("prefix series suffix string size type")
ERRORS = _words("error err sd se sigma unc uncertainty std stdev stderr")
DERIVED = _words("scaled standardized standardised zscore centered centred resid residual pc")
MEASURES = _words(
    "mm cm g kg length width depth height diameter mass weight size area thickness count angle"
    " breadth radius volume girth span"
)
CIRCUMSTANCES = (DATES | IDS | NUMBER) | _words(
    "site station observer ringer bander collector recorder batch plot location locality region "
    "country source museum collection sheet note notes comment comments remark remarks"
)
# What differs between readings of one trait on one animal.
OCCASIONS = CIRCUMSTANCES | _words("side visit occasion replicate repeat trial reading sex age")
# The two columns of a long table, as tidyr, pandas and Darwin Core call them.
WHAT_WAS_MEASURED = _words(
    "measurement measure variable trait character parameter key name metric analyte element "
    "measurementtype traitname"
)
VALUES = _words("value values val result measurementvalue traitvalue")


def words_of(name: str) -> list[str]:
    """``RecordID`` and ``record_id`` both give record and id."""
    return re.findall(r"[^\W\d_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())


def names_a_row(name: str) -> bool:
    return bool(set(words_of(name)) & (IDS | COUNTERS | ANIMALS))


# Columns that tell which row or which animal it is, and not what it is like.

# Fewer values than this can fall into the pattern of a code by chance.
ENOUGH_FOR_A_PATTERN = 20
# Measurements that lay so close together would coincide this often, on average.
EXPECTED_TIES = 7.0


def count_up(distinct: pd.Series) -> bool:
    """Whether distinct whole numbers run as row numbers or rings do, in any order."""
    n, span = len(distinct), float(np.ptp(distinct))
    if n > 5 and (distinct.is_monotonic_increasing or span == n - 1):
        return True
    if n < ENOUGH_FOR_A_PATTERN:
        return False
    return bool(n**2 / 2 >= EXPECTED_TIES * span or np.median(np.diff(np.sort(distinct))) == 1)


def numbers_the_rows(name: object, column: pd.Series) -> bool:
    """Whether each row has a whole number of its own, which by name or pattern measures nothing."""
    words = set(words_of(str(name)))
    if column.dtype.kind not in "iuf" or words & MEASURES:
        return False
    for values in (column.iloc[:100].dropna(), column.dropna()):
        if not (values == values.round()).all() or not values.is_unique:
            return False
    is_named = bool(words & (IDS | COUNTERS | {"unnamed"})) and len(values) > 5
    return is_named or (len(values) >= ENOUGH_FOR_A_PATTERN and count_up(values))


def names_animals(name: object) -> bool:
    words = set(words_of(str(name)))
    nouns = ANIMALS | {"sample"}
    return bool(words & nouns) and words <= nouns | IDS | COUNTERS


def names_a_kind(name: object) -> bool:
    """Such as a species, a site or a day, which many animals share."""
    kinds = (CATEGORIES | DATES | PLACES) - ANIMALS - {"nest"}
    return bool(set(words_of(str(name))) & kinds)
