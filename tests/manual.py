"""The pages of the manual, and the examples on them. ``make docs`` runs those."""

import re
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
README, GUIDE = ROOT / "README.md", ROOT / "CONTRIBUTING.md"
OWN_MODEL = DOCS / "guides" / "writing-a-model.md"


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@cache
def nagarch():
    """The model that the guide writes."""
    exec(examples(OWN_MODEL)[0], names := {"__name__": __name__})
    return names["NAGARCH"]()
