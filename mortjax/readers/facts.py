"""What a publisher's layout says about a table, beyond the names of its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Facts:
    """Each is left at its default where nothing is known."""

    publisher: str | None = None  # if known, bare years are single years and overlapping ages are subtotals
    columns: Mapping[str, str] = field(default_factory=dict)  # as columns=, and "value" for unnamed numbers
    quantity: str | None = None
    exposure_kind: str | None = None
    scale: float = 1.0  # 1000 for counts in thousands
    sex: str | None = None
    place: str | None = None
    last_age_open: bool = False
    dash_is_zero: bool = False
    repeats_rows: bool = False
    partial_years: tuple[int, ...] = ()
    suppressed: tuple[int, int] | None = None  # the fewest and most deaths behind the word "Suppressed"
    absent: tuple[int, int] | None = None  # and those of a cell that has no row
