"""What a publisher's layout says about a table, beyond the names of its columns."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Facts:
    """Each is left at its default where nothing is known."""

    partial_years: tuple[int, ...] = ()
    suppressed: tuple[int, int] | None = None  # the fewest and most deaths behind the word "Suppressed"
    absent: tuple[int, int] | None = None  # and those of a cell that has no row
