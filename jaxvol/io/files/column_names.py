"""Recognise what a column holds from its header, in many languages.

A header is cut into known words, each with a meaning. Its *role* follows from those: "Prev. Close"
has the words "previous" and "close", and the role "previous".
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from jaxvol.io.files.vocabulary import WORDS

DATE_PARTS = ("year", "quarter", "month", "day", "hour", "minute", "second")
TIME_ROLES = ("date", "time", "period", "year", "quarter", "month", "day")
# What tells the series of a long table apart, the most reliable first.
LABEL_ROLES = ("security", "ticker", "label")
# What to take for an asset's price, the best first.
PRICE_ROLES = ("adjusted", "close", "raw", "price", "settle")
# What stands beside a price, and is seldom the series that is wanted.
SIDE_ROLES = ("open", "high", "low", "previous", "change", "volume", "other", "side")

# These decide a role even beside unknown words, as in "Deliverable Qty". The first that fits wins.
_DECISIVE = ("volume", "change", "return", "previous", "other")
# The order in which the other meanings win.
_QUOTES = ("open", "high", "low", "raw", "adjusted", "close", "settle", "side", "price")
_RANKING = ("date", *_QUOTES, *LABEL_ROLES, "time", "period", *DATE_PARTS)
# A letter has a meaning only if the file has all of its set, since it could also be a ticker.
_LETTERS = (
    {"o": "open", "h": "high", "l": "low", "c": "close"},
    {"y": "year", "m": "month", "d": "day"},
)
_MOST_BESIDE_LETTERS = 12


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
    """Return the role of each column of a table.

    An unknown word that three headers share is ignored, as the ticker in "VIX High".
    """
    read = list(map(_read_name, names))
    counts = Counter(word for meanings, unknown in read if meanings for word in unknown)
    shared = {word for word, count in counts.items() if count >= 3}
    found = [_role_of(meanings, unknown - shared) for meanings, unknown in read]
    folded = list(map(fold, names))
    for letters in _LETTERS:
        if len(names) <= _MOST_BESIDE_LETTERS and set(letters) <= set(folded):
            found = [letters.get(name, known) for name, known in zip(folded, found, strict=True)]
    return found


def mentions(name: str, *meanings: str) -> bool:
    """Tell whether a header has a word with one of these meanings, whatever else it says."""
    return not _read_name(name)[0].isdisjoint(meanings)


def is_plain(name: str) -> bool:
    """Tell whether a header has only known words, as "Volume" has and "Small Cap" has not."""
    return not _read_name(name)[1]


def _role_of(meanings: frozenset[str], unknown: frozenset[str]) -> str | None:
    """Return the role of a header with words of these meanings, and these unknown words."""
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
    """Return the meanings of a header's known words, and its unknown words outside brackets."""
    # R's quantmod puts the ticker first, as in "LOW.Close".
    name = re.sub(r"^(?!ADJ|PREV)[A-Z\d^=.]+\.(?=[A-Z][a-z])", "", name[:200])
    # Yahoo's table explains a header in the same cell: "Close Close price adjusted for splits."
    name = re.sub(r"^(Close|Adj Close)\W*(Close|Adjusted) .* for .*", r"\1", name)
    meanings, unknown = set[str](), set[str]()
    for bracket, word in re.findall(r"(\()|([^\W\d_]+|%)", _without_accents(_parted(name))):
        if bracket:
            meanings.add("(")
        elif (parts := _known_parts(word)) is not None:
            meanings.update(_MEANINGS[part] for part in parts)
        elif "(" not in meanings:
            unknown.add(word)
    return frozenset(meanings - {"", "("}), frozenset(unknown)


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
