"""What a column's name says of it."""

import re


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
