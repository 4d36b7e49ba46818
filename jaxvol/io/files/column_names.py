"""Recognise what a column holds from its header, in many languages.

A header is cut into known words, each with a meaning. Its *role* follows from those: "Prev. Close"
has the words "previous" and "close", and the role "previous".
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from jaxvol.io.files.vocabulary import SHORT_PARTS, SHORT_QUOTES, WORDS

DATE_PARTS = ("year", "quarter", "month", "day", "hour", "minute", "second")
TIME_ROLES = ("date", "time", "period", "year", "quarter", "month", "day")
# What tells the series of a long table apart, the most reliable first.
LABEL_ROLES = ("security", "ticker", "label")
# What to take for an asset's price, the best first.
PRICE_ROLES = ("adjusted", "close", "raw", "price", "settle", "side")
# What stands beside a price, and is seldom the series that is wanted.
SIDE_ROLES = ("open", "high", "low", "previous", "change", "volume", "other")

# These decide a role even beside unknown words, as in "Deliverable Qty". The first that fits wins.
_DECISIVE = ("volume", "change", "return", "previous", "other")
_QUALIFIERS = ("adjusted", "raw", "not")
# The order in which the other meanings win.
_QUOTES = ("open", "high", "low", "raw", "side", "adjusted", "close", "settle", "price")
_RANKING = ("date", *_QUOTES, *LABEL_ROLES, "time", "period", *DATE_PARTS)
# A table with more columns than this has tickers for names, and no abbreviations.
_MOST_BESIDE_SHORT_NAMES = 30


def fold(name: str) -> str:
    """Normalise the letter case and spacing of a name, so that names can be compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _without_accents(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


_MEANINGS = {
    _without_accents(word): meaning for meaning, words in WORDS.items() for word in words.split()
}


def role(name: str) -> str | None:
    """Return what a column of this name holds, such as "date" or "close", or None if unknown."""
    return _role_of(*_read_name(name))


def roles(names: Sequence[str]) -> list[str | None]:
    """Return the role of each column of a table, for which the other names give the context."""
    # R's quantmod puts the ticker before each name, as in "LOW.Close".
    prefixes = [re.match(r"(?!(?i:adj|prev))\S+?\.(?=(Adj\.)?[A-Z][a-z]+$)|", x) for x in names]
    counts = Counter(prefix[0] for prefix in prefixes if prefix)
    read = [
        _read_name(name[prefix.end() :] if prefix and counts[prefix[0]] > 1 else name)
        for name, prefix in zip(names, prefixes, strict=True)
    ]
    found = [_role_of(*words) for words in read]
    if not any(unknown == set() and "close" in meanings for meanings, unknown in read):
        # An unknown word that three names share is a ticker too, as in "VIX High".
        counts = Counter(word for meanings, unknown in read if meanings for word in unknown)
        shared = {word for word, count in counts.items() if count >= 3}
        found = [_role_of(meanings, unknown - shared) for meanings, unknown in read]
    if len(names) > _MOST_BESIDE_SHORT_NAMES:
        return found
    quotes, parts = (_with_short_names(names, found, x) for x in (SHORT_QUOTES, SHORT_PARTS))
    if "year" in parts and ("month" in parts or "quarter" in parts):
        return parts
    return quotes if set(SHORT_QUOTES.values()) <= set(map(fold, names)) else found


def _with_short_names(
    names: Sequence[str], found: list[str | None], short: dict[str, str]
) -> list[str | None]:
    meanings = {word: meaning for meaning, words in short.items() for word in words.split()}
    return [meanings.get(fold(name), known) for name, known in zip(names, found, strict=True)]


def mentions(name: str, *meanings: str) -> bool:
    """Tell whether a header has a word with one of these meanings, whatever else it says."""
    return not _read_name(name)[0].isdisjoint(meanings)


def is_plain(name: str) -> bool:
    """Tell whether a header has only known words, as "Adj Close" has and "SPY Close" has not."""
    return not _read_name(name)[1]


def _role_of(meanings: frozenset[str], unknown: frozenset[str]) -> str | None:
    """Return the role of a header with words of these meanings, and these unknown words."""
    if {"not", "adjusted"} <= meanings:
        meanings = meanings - {"adjusted"} | {"raw"}
    # It may say what it is adjusted for, as in "Close, adjusted for splits".
    if {"adjusted", "close"} <= meanings and meanings.isdisjoint(set(_DECISIVE) - {"other"}):
        return "adjusted"
    if decisive := [meaning for meaning in _DECISIVE if meaning in meanings]:
        return decisive[0]
    if unknown:
        return None
    if meanings & {"date", "time"} and meanings & {"open", "high", "low", "close", "settle"}:
        return "other"  # The time of the close, say.
    return next((meaning for meaning in _RANKING if meaning in meanings), None)


@lru_cache(maxsize=2**14)
def _read_name(name: str) -> tuple[frozenset[str], frozenset[str]]:
    """Return the meanings of a header's known words, and its unknown words."""
    # Yahoo's table explains a header in the same cell: "Close Close price adjusted for splits."
    name = re.sub(r"^(Close|Adj Close)\W*(Close|Adjusted) .* for .*", r"\1", name[:200])
    meanings, unknown = set[str](), set[str]()
    name = re.sub(r"(?i)\((prev\w*|t ?- ?1)\W*\)", " previous", name)
    outside, _, remark = _without_accents(_parted(name)).partition("(")
    for text in (outside, remark):
        # A remark in brackets can only qualify a known name, as in "Close (adjusted)".
        only = _QUALIFIERS if meanings else None
        for word in re.findall(r"[^\W\d_]+|%", text):
            parts = _known_parts(word)
            meanings.update(
                x for x in map(_MEANINGS.get, parts or ()) if x and (not only or x in only)
            )
            if parts is None and text is outside:
                unknown.add(word)
    return frozenset(meanings), frozenset(unknown)


def _parted(name: str) -> str:
    """Part a name such as "splitAdjClose" at its capitals, and join "ts_code" and "Open time"."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.sub(r"(?i)\b(open)\W?_?(time)|\b(time) (open)|\b(ts)_(code)", r"\1\2\3\4\5\6", name)


@lru_cache(maxsize=2**14)
def _known_parts(word: str) -> tuple[str, ...] | None:
    """Cut a word into known ones, the longest first, or return None if it cannot be done."""
    if word in _MEANINGS:
        return (word,)
    for size in range(len(word) - 1, 0, -1):
        first, rest = word[:size], word[size:]
        # Two Latin letters are found in too many tickers by chance.
        long_enough = not word.isascii() or min(size, len(rest)) > 2
        if long_enough and first in _MEANINGS and (others := _known_parts(rest)) is not None:
            return (first, *others)
    return None
