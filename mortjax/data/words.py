"""Text compared without regard to case, accents or spacing."""

import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache


@lru_cache(maxsize=2**14)
def fold(label: str) -> str:
    """A label in lower case, without accents, and with single spaces."""
    if not label.isascii():
        label = "".join(c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return " ".join(label.casefold().split())


def name_key(name: str) -> str:
    """What two spellings of one name share. Accents stay, since they can tell places apart."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")


def one_spelling(names: Iterable[str]) -> dict[str, str]:
    """Each name, and the spelling that stands for it: the commonest, preferring mixed case."""
    counts = Counter(list(names))
    chosen: dict[str, str] = {}
    for name in sorted(counts, key=lambda name: (name.isupper() or name.islower(), -counts[name])):
        chosen.setdefault(name_key(name), name)
    return {name: chosen[name_key(name)] for name in counts}
