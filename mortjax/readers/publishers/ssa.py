"""The period life tables and probabilities of dying of the US Social Security Administration."""

import re
from pathlib import PurePath

from mortjax.data.labels import known_sex
from mortjax.readers.notes import caution
from mortjax.readers.options import Options
from mortjax.readers.table import Table


def recognise(table: Table, options: Options) -> Table | None:
    file = PurePath(table.name).name
    named = re.search(r"(?:PerLifeTables|DeathProbsE)_([MF])_", file, re.IGNORECASE)
    if not (named or re.search(r"Trustees\s+Report", table.title, re.IGNORECASE)):
        return None
    if re.search(r"_Alt\d|alternative|intermediate", f"{file} {table.title}", re.IGNORECASE):
        caution(table.name, "it holds the Trustees' projections, not observed mortality.")
    # M(x) and D(x) are commutation columns, and l(x) is rounded to zero at the oldest ages.
    return table.with_roles(q=table.find("q(x)")).knowing(
        publisher="the US Social Security Administration",
        quantity="q" if re.search(r"DeathProbs|death probabilit", f"{file} {table.title}", re.I) else None,
        sex=known_sex(named[1]) if named else None,
    )
