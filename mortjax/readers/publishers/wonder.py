"""Exports from CDC WONDER, whose footer says which rows were hidden and where the last year ends."""

import re

from mortjax.data.labels import known_sex
from mortjax.readers.headers import plain
from mortjax.readers.options import Options
from mortjax.readers.table import Table

_MOST_SUPPRESSED, _SUPPRESSED_FROM = 9, 1989


def recognise(table: Table, options: Options) -> Table | None:
    names = [plain(name) for name in table.header]
    if "deaths" not in names or "notes" not in names:
        return None
    footer = table.footer()
    if not (any(f"{name}code" in names for name in names) or "Query Parameters" in footer):
        return None
    # National tables show every count, whatever the footer's setting. So did all tables of the years before 1989.
    year, counts = table.find("Year"), [str(count) for count in range(1, _MOST_SUPPRESSED + 1)]
    small = table.each(names.index("deaths"), lambda label: label.removesuffix(".0") in counts)
    shows_small = (small & (year is None or table.each(year, lambda x: x[:4] >= str(_SUPPRESSED_FROM)))).any()
    hides_zero = bool(re.search(r"Show Zero Values: False|zero Deaths are hidden", footer, re.I))
    hides_small = bool(re.search(r"Show Suppressed: False|suppressed Deaths are hidden", footer, re.I))
    fewest, most = 0 if hides_zero else 1, _MOST_SUPPRESSED if hides_small and not shows_small else 0
    since = _SUPPRESSED_FROM if small.any() else 0
    ends = re.findall(r"occurring through (\w+ \d+), ?(\d{4})", footer, re.I)
    chosen = re.search(r"\b(?:Gender|Sex): (\w+)\b(?!;)", footer)
    return table.knowing(
        publisher="CDC WONDER",
        exposure_kind="mid_year",
        sex=known_sex(chosen[1]) if chosen else "total" if "Query Parameters" in footer else None,
        partial_years=tuple(int(year) for day, year in ends if day.casefold() != "december 31"),
        suppressed=(1, _MOST_SUPPRESSED),
        absent=None if fewest > most else lambda year: (fewest, most if year >= since else fewest),
    )
