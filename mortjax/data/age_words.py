"""Age labels in publishers' codes and the main European and East Asian languages, rewritten in a few symbols."""

import re

from mortjax.data.words import fold

_AND = "and|or|&|und|oder|u\\.|et|ou|y|o|e|of|en|och|eller|og|i|ja|tai"
_OLDER = (
    "over|older|above|more|up(wards)?|mehr|alter|daruber|plus|mas|mais|piu|oltre|ouder|meer|aldre|daro?ver|"
    "eldre|ældre|derover|mer|wiecej|yli"
)
_UNDER = (
    "under|below|(less|younger) than|unter|moins d[e']|menos de|menor(es)? de|meno di|(jonger|minder) dan|"
    "alle|ponizej"
)
_UNITS = (
    "age[ds]?|years?|yrs?|olds?|of|jahren?|jahr|jahrige[nr]?|ans?|anos?|ann[io]|jaar|jarigen?|ar|arige|"
    "aringar|lata?|rok|vuotta|vuotia\\w+|from|von|de|da|van|fran"
)
# In order. The words are in lower case, without accents.
_REWRITES = [
    (re.compile(pattern), symbol)
    for pattern, symbol in (
        (r"^\[([^,]*)\]$", r"\1"),
        (r"^(y_?|age)lt(?=\d)", "<"),
        (fold("이상|及?以上"), "+"),
        (fold("세|歳|岁|歲"), ""),
        (r"^y_?le(?=\d)", "<="),
        (r"^y_?gt(?=\d)", ">"),
        (r"^y_?ge(?=\d)", ">="),
        (r"^([xy]|ages?|years)_?(?=\d)", ""),
        (r"(?<=\d)t(?=\d)|[\u2010-\u2015\u2212]|(?<=\d)[_ ](?=\d)", "-"),
        (r"\u2265|^ab\b", ">="),
        (r"\u2264|^(up to|fino a|hasta|bis(?! unter))\b", "<="),
        (rf"(?<![a-z])({_AND})\s*({_OLDER})\b|_?plus$|(?<=\d)p$", "+"),
        (r"^(over|above|(more|older) than|uber|plus de|mas de|mais de|oltre)\b", ">"),
        (r"^(\d+).*\b(and|or) (under|younger|less)$", r"<=\1"),
        (rf"\b({_UNDER})(?![a-z])", "<"),
        (r"\b(one|un|uno|um|einem)\b", "1"),
        (r"\btot en met\b|\bt/m\b", "-"),
        (r"\btot\b", "-<"),  # Dutch ranges leave out their end
        (r"(?<![a-z])(to|bis|a|ai|till?|do)(?![a-z])", "-"),
        (rf"(-(?=[a-z]))?(?<![a-z])({_UNITS})\b|(?<=\d)y\b|\((years?|s)\)", ""),
        (r"(?<=\d)\s*-\s*$", "+"),
        (r"\s*([-+<>=])\s*", r"\1"),
        (r"--", "-"),
    )
]


def in_symbols(label: str) -> str:
    """A folded age label as ``40``, ``1-4``, ``5-<10``, ``<1``, ``<=4``, ``85+``, ``>=85`` or ``>84``."""
    for pattern, symbol in _REWRITES:
        label = pattern.sub(symbol, label).strip()
    return label
