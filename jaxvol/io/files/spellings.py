"""The spellings of a date, a time of day and a time zone, matched against a cell's shape."""

import re
from functools import lru_cache
from typing import NamedTuple

from jaxvol.io.files.cells import shape_of, trim

# English, German, French, Spanish, Italian, Portuguese and Dutch. A name may be cut to three
# letters or more, as long as it still means one month.
_MONTHS = [
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
]
# Hours ahead of UTC. CST, IST and BST are left out, since each names several zones.
ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "JST": 9, "HKT": 8}
ZONES |= {"EST": -5, "EDT": -4}

_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_DAY = r"(?P<day>99?)(?:st|nd|rd|th)?"
_GAP = r"(?:[-/.,]?\s*|\sde\s)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+|[^\W\d_]{2,10}\.?,\s+)?"
_DATES = [
    r"(?P<year>9999)(?P<gap>[-/. ])\s?(?P<month>99?)(?P=gap)\s?(?P<day>99?)\.?",
    r"(?P<year>9999)(?P<month>99)(?P<day>99)",
    r"(?P<year>9999)[年년]\s?(?P<month>99?)[月월]\s?(?P<day>99?)[日일]",
    r"(?P<first>99?)(?P<gap>[-/.])\s?(?P<second>99?)(?P=gap)\s?(?P<year>9999|99)",
    rf"{_DAY}{_GAP}{_NAME}{_GAP}(?P<year>9999|99)",
    rf"{_NAME}{_GAP}{_DAY}(?!9){_GAP}(?P<year>9999|99)",
    rf"(?P<year>9999){_GAP}{_NAME}{_GAP}{_DAY}",
]
_PERIODS = [
    r"(?P<year>9999)(?:[-/M](?P<month>99?)|[- ]?Q(?P<quarter>9))?",
    r"(?P<year>9999)(?P<month>99)",
    r"(?P<month>99?)[-/](?P<year>9999)",
    rf"{_NAME}{_GAP}(?P<year>9999)",
    rf"(?P<year>9999){_GAP}{_NAME}",
    rf"{_NAME}(?P<dash>[-'])(?P<year>99)",
    rf"(?P<year>99)(?P<dash>-){_NAME}",
    r"Q(?P<quarter>9)[-/ ]?(?P<year>9999)",
    r"(?P<year>9999)[年년]\s?(?P<month>99?)[月월]",
]
_CLOCK = (
    r"(?:(?:T|,?\s+|_)(?P<hour>99?)(?P<colon>:?)(?P<minute>99)"
    r"(?:(?P=colon)(?P<seconds>99)(?:[.,](?P<fraction>9{1,9}))?)?(?:\s*(?P<half>[ap])\.?m\b\.?)?)?"
)
_ZONE = (
    r"(?(hour)(?:\s*(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>99?)(?::?(?P<minutes>99))?"
    r"|\s*(?P<zone>[a-z]{1,4}|[a-z]+(?:/[a-z_-]+)+))?)"
)
_FORMS = [re.compile(_WEEKDAY + date + _CLOCK + _ZONE, re.I) for date in _DATES]
_FORMS += [re.compile(_DATES[1] + r"(?P<hour>99)(?:(?P<minute>99)(?P<seconds>99)?)?")]
_FORMS += [re.compile(period, re.I) for period in _PERIODS]

# Patterns for cells themselves, and not their shapes: 2024, 202401, and 20240131 with any time.
YEAR = r"(?:1[89]|20)\d\d"
MONTH = rf"{YEAR}(?:0[1-9]|1[0-2])"
_COMPACT_DATE = re.compile(rf"{MONTH}(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d){{0,2}})?")


class Spelling(NamedTuple):
    """How a shape spells a date.

    Attributes
    ----------
    spans
        Where each field, such as "year" or "hour", stands in the shape. "first" and "second" are a
        day and a month whose order is not yet known.
    month
        The number of the month, if the shape gives it by name.
    """

    spans: dict[str, slice]
    month: int | None


@lru_cache(maxsize=4096)
def spelling_of(shape: str) -> Spelling | None:
    """Return how a shape spells a date, or None if it spells none."""
    core = trim(shape)
    if len(core) > 80:
        return None
    start = shape.index(core)
    for form in _FORMS:
        if match := form.fullmatch(shape, start, start + len(core)):
            spans = {
                key: slice(*match.span(key)) for key, text in match.groupdict().items() if text
            }
            if "name" not in spans:
                return Spelling(spans, None)
            word = f" {match['name'].lower()}"
            months = [month for month, names in enumerate(_MONTHS, 1) if word in f" {names}"]
            if len(months) == 1:
                return Spelling(spans, months[0])
    return None


def is_date(cell: str) -> bool:
    """Tell whether a cell is spelled as a date, and could not as well be an ordinary number."""
    cell = trim(cell)
    if cell.isdigit():
        return bool(_COMPACT_DATE.fullmatch(cell))
    return spelling_of(shape_of(cell)) is not None


def is_clock(cell: str) -> bool:
    """Tell whether a cell is a time of day with no date."""
    return bool(re.match(r"\d\d?:\d\d", trim(cell)))
