"""Recognise what a column holds from its header, in several languages."""

import re
import unicodedata

_WORDS = {
    "date": "date dates datetime timestamp observationdate tradedate tradingdate pricedate "
    "datum data fecha дата 日期 日付",
    "time": "time opentime zeit uhrzeit czas heure hora",
    "period": "day month year period week quarter",
    "adjusted": "adjclose adjustedclose adjusted closeadj adjcloseprice adjustedcloseprice",
    "close": "close closelast closeprice closingprice schluss schlusskurs zamkniecie cloture "
    "cierre chiusura fechamento",
    "price": "price last lastprice pxlast zuletzt dernier ultimo",
    "open": "open openprice pxopen eroffn eroffnung erster otwarcie ouv ouverture apertura "
    "abertura",
    "high": "high highprice pxhigh hoch najwyzszy plushaut maximo massimo maxima",
    "low": "low lowprice pxlow tief najnizszy plusbas minimo minima",
}
TIME_ROLES = ("date", "time", "period")
_ROLES = {word: role for role, words in _WORDS.items() for word in words.split()}


def fold(name: str) -> str:
    """Normalise the letter case and spacing of a name, so that names can be compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def role(name: str) -> str | None:
    """Return what a column of this name holds, such as "date" or "close", or None if unknown."""
    plain = unicodedata.normalize("NFKD", name).casefold()
    # Also without a unit, as in "Close (USD)", or a ticker, as in "AAPL.Close".
    for part in (plain, plain.partition("(")[0], plain.rpartition(".")[2]):
        if found := _ROLES.get(re.sub(r"[\W\d_]", "", part)):
            return found
    return None
