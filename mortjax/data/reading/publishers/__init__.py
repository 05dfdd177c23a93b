"""What is peculiar to each publisher. A module's ``recognise`` gives None for any other's table."""

from mortjax.data.reading.options import Options
from mortjax.data.reading.publishers import wonder
from mortjax.data.reading.sheets import Table

_PUBLISHERS = (wonder,)


def recognise(table: Table, options: Options) -> Table:
    """The table in a form that the general reader understands, with the facts that its publisher implies."""
    for publisher in _PUBLISHERS:
        if (found := publisher.recognise(table, options)) is not None:
            return found
    return table
