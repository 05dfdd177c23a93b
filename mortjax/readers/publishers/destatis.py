"""Tables from GENESIS-Online, the database of Germany's Federal Statistical Office, as laid out or flat."""

import re
from dataclasses import replace

from mortjax.readers.headers import plain, quantity_in
from mortjax.readers.notes import caution
from mortjax.readers.options import Options
from mortjax.readers.table import Table

_WEST = re.compile(
    r"(?:bis|until|up to)\W+(\d{4})\W+(?:fr\S+heres Bundesgebiet|former territory)", re.IGNORECASE
)
_KEYS = {
    "age": r"alter|age",
    "sex": r"geschlecht|sex",
    "population": r"deutschland|germany|bundesl|lander|kreise",
}


def recognise(table: Table, options: Options) -> Table | None:
    if table.find("Zeit_Code", "time_code") is not None and table.find("Zeit", "time") is not None:
        table = _from_flat(table)
    elif not re.search(
        r"Tab(elle|le): \d{5}-\d{4}|Destatis", f"{table.title} {table.footer()}", re.IGNORECASE
    ):
        return None
    quantity = quantity_in(table.title)
    if west := _WEST.search(table.footer()):
        # A year's exposure needs the count at the end of the year before.
        first = int(west[1]) + (2 if quantity == "exposure" else 1)
        if options.wants(last=first - 1):
            caution(
                table.name,
                f"up to {west[1]} it covers only West Germany, so against a table for all Germany the rates are "
                f"wrong before {first}. Choose years=({first}, None).",
            )
    nation = re.search(r"^\W*(Deutschland|Germany)\W*$", table.title, re.MULTILINE)
    return table.knowing(
        publisher="Destatis",
        quantity=quantity if quantity in ("deaths", "exposure") else None,
        sex="total",  # unless a column or the title gives one
        place="Germany" if nation else None,
        dash_is_zero=True,
    )


def _from_flat(table: Table) -> Table:
    """In a flat file, one column names each key and the next but one holds its labels."""
    header = [""] * len(table.header)
    roles: dict[str, int] = {}
    for i, name in enumerate(map(plain, table.header)):
        if name in ("zeit", "time"):
            header[i], roles["year"] = "year", i
        elif re.fullmatch(r"\d(auspraegung|variableattribute)label", name):
            keys = table.distinct(f"{name[0]}_Merkmal_Label", f"{name[0]}_variable_label")
            header[i] = keys[0] if keys else table.header[i]
            if role := next((role for role, said in _KEYS.items() if re.match(said, plain(header[i]))), None):
                roles.setdefault(role, i)
        elif name == "valuevariablelabel":
            header[i] = table.header[i]
        elif name == "value":
            header[i], roles["value"] = "value", i
        elif (measure := re.fullmatch(r"\w+?__(.+)__(.+)", table.header[i])) and measure[2] != "q":
            header[i] = measure[1].replace("oe", "o").replace("ae", "a").replace("_", " ")
    table = replace(table, header=header, roles=roles)
    if (place := roles.get("population")) is None:
        return table
    return table.with_column(place, table.each(place, lambda x: x.replace("Deutschland", "Germany")))
