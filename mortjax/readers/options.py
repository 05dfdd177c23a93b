"""What the caller has said about the files, and the limits on what is read."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mortjax.errors import DataError, DataWarning

HOLDS = ("deaths", "rate", "q", "survivors")
EXPOSURE_KINDS = ("central", "initial", "mid_year", "january", "december")

# Each is several times what the whole Human Mortality Database needs.
MAX_FILE_BYTES = 512 * 2**20
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_XML_BYTES = 16 * 2**20
MAX_CELLS = 50_000_000
MAX_YEAR_SPAN = 1000
LAST_YEAR = 2500
SPLIT = "Split it by population"  # the cure for a limit that is met before populations= applies


@dataclass(frozen=True)
class Options:
    """The arguments of `read_table` that shape how a table is understood."""

    sexes: tuple[str, ...] | None = None
    places: tuple[str, ...] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, Any] = field(default_factory=dict)
    sum_over: tuple[str, ...] = ()
    sheets: tuple[str, ...] | None = None
    year: int | str | None = None
    grid: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    holds: str | None = None
    exposure_kind: str | None = None
    years: tuple[int | None, int | None] = (None, None)
    oldest: int | None = None  # the last age that is wanted
    beside_exposure: bool = False  # the exposure was passed separately
    # With several files, a name in columns= need be in only one. These roles have not been met yet.
    unmatched: set[str] | None = None

    def wants(self, first: float = -math.inf, last: float = math.inf) -> bool:
        """Whether any year from ``first`` to ``last`` is to be read."""
        start, end = self.years
        return (start is None or start <= last) and (end is None or end >= first)


def check_choice(name: str, value: Any, allowed: Sequence[Any]) -> None:
    """Refuse an argument that is given and is none of those allowed."""
    if value is not None and value not in allowed:
        raise DataError(f"{name}= must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def check_cells(
    count: int, name: str, cure: str = "Look for a mistyped year, or read fewer populations"
) -> None:
    """Refuse a grid before it is allocated."""
    if count > MAX_CELLS:
        raise DataError(f"{name} spans {count:,} cells, over the limit of {MAX_CELLS:,}. {cure}.")


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Report data that were set aside, or an argument that looks like a slip."""
    warnings.warn(message, category, stacklevel=2)


def listing(names: Any, most: int = 8) -> str:
    """Quote the first few names."""
    quoted = [repr(str(name)[:60]) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")
