"""What is peculiar to each publisher. A module's ``recognise`` gives None for any other's table."""

from mortjax.readers.notes import note
from mortjax.readers.options import Options
from mortjax.readers.publishers import destatis, eurostat, ssa, statcan, stmf, un, wonder
from mortjax.readers.table import Table

_PUBLISHERS = (wonder, eurostat, un, ssa, destatis, statcan, stmf)


def recognise(table: Table, options: Options) -> Table:
    """The table in a form that the general reader understands, with the facts that its publisher implies."""
    for publisher in _PUBLISHERS:
        if (found := publisher.recognise(table, options)) is not None:
            table = found
            break
    if table.facts.publisher:
        note(table.name, f"recognised as a table from {table.facts.publisher}.", first=True)
    return table
