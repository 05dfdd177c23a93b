"""What is peculiar to each publisher. A module's ``recognise`` gives None for any other's table.

It may rename columns and reword labels, and adds the facts that guide the proposal of a layout. It moves no cell.
"""

from mortjax.errors import DataError
from mortjax.readers.layout import Layout, is_whole
from mortjax.readers.notes import note
from mortjax.readers.options import Options, check_choice
from mortjax.readers.publishers import destatis, eurostat, ssa, statcan, stmf, un, wonder
from mortjax.readers.table import Table

_PUBLISHERS = {x.__name__.rpartition(".")[2]: x for x in (wonder, eurostat, un, ssa, destatis, statcan, stmf)}


def recognise(table: Table, layout: Layout, options: Options) -> Table:
    """The table by the conventions of the layout's publisher. A layout that is not whole is given one."""
    check_choice("publisher", stated := layout.get("publisher"), [*_PUBLISHERS])
    for name in [stated] if stated else [] if is_whole(layout) else _PUBLISHERS:
        if (found := _PUBLISHERS[name].recognise(table, options)) is not None:
            table, layout["publisher"] = found, name
            break
        if stated:
            raise DataError(
                f"{table.name} lacks the header of {name!r}. Correct the layout's header or publisher."
            )
    if table.facts.publisher:
        note(table.name, f"recognised as a table from {table.facts.publisher}.", first=True)
    return table
