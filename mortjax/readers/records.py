"""The rows of a long table that are data, with their labels understood."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mortjax.data.labels import is_age, known_sex, parse_age, parse_year, without_shared_ends
from mortjax.data.words import one_spelling
from mortjax.errors import DataError
from mortjax.readers.cohorts import by_age_last_birthday
from mortjax.readers.headers import TOTAL, held, may_be_mujeres, plain
from mortjax.readers.headings import YEAR
from mortjax.readers.layout import Layout, has_ages, has_years
from mortjax.readers.notes import caution, note
from mortjax.readers.numbers import is_endless, looks_numeric, read_numbers
from mortjax.readers.options import LAST_YEAR, MAX_YEAR_SPAN, Options, warn
from mortjax.readers.partial_years import labelled_partial, warn_of_one_part, whole_years
from mortjax.readers.stacking import refuse_ragged
from mortjax.readers.suppression import hidden_ranges
from mortjax.readers.table import Table

_TRUE = re.compile(r"t(rue)?|y(es)?|ja?|oui|s[ií]|wahr|vrai|open|[x+*]|1([.,]0*)?", re.IGNORECASE)
_PROJECTED = re.compile(r"proje[ck]|forecast|prognos|proyec", re.IGNORECASE)
_UNSTATED = re.compile(
    r"(age|alter)?(notstated|ns|u|unk(nown)?|unspecified|unbekannt|inconnu)(age)?|ohneangabe|noconsta|desconocida|"
    r"ignorado|nonindicat[ao]|onbekend|okand|uoppgitt|uoplyst|tuntematon"
)


def read_records(table: Table, layout: Layout, options: Options) -> tuple[Table, pd.DataFrame]:
    """The rows of data, each with its ``age``, ``year``, their widths, ``sex``, ``population`` and quantities."""
    roles = table.roles
    if not has_years(roles):
        raise DataError(
            f"{table.name} has no year column under a usual name. Name it with columns={{'year': ...}}, or say which "
            "year or period the table covers, as in year=2020 or year='2020-2024'. A forecast needs many years: in "
            "CDC WONDER, add Year under 'Group Results By'."
            + " If this sheet is not wanted, name the others with sheet=."
            * bool(table.sheet)
        )
    if not has_ages(roles):
        raise DataError(f"The layout of {table.name} does not say where the ages are. Add the key age.")
    time = roles.get("year", roles.get("born", 0))
    table = _chosen_rows(_data_rows(table, time), options)
    refuse_ragged(table)

    frame = pd.DataFrame(_numbers(table, options))
    frame["year"], frame["year_width"] = table.each(time, _calendar_year).T
    if "age" in roles:
        frame["age"], frame["age_width"] = table.each(roles["age"], parse_age).T
    else:
        born, frame["age_width"] = table.each(roles["born"], _calendar_year).T
        frame["age"] = frame["year"] - born - frame["age_width"].fillna(1) + 1
    if "open" in roles:
        frame.loc[table.each(roles["open"], lambda flag: bool(_TRUE.fullmatch(flag))), "age_width"] = np.inf
    for role, parse in (("sex", partial(_sex, table, options)), ("population", _name)):
        if role in roles:
            frame[role] = table.each(roles[role], parse)
    if "span" in roles:
        series = [key for key in ("population", "sex", "year") if key in frame]
        is_oldest = frame["age"] == frame.groupby(series)["age"].transform("max")
        frame.loc[
            is_oldest & frame["age_width"].isna() & table.each(roles["span"], is_endless), "age_width"
        ] = np.inf
    _settle_widths(table.name, frame, layout)
    if "age" not in roles or layout.get("age_kind") == "reached":
        frame = by_age_last_birthday(table.name, frame, layout)
    if "population" in frame:
        frame["population"] = _merged_spellings(table.name, frame)
    warn_of_one_part(table)
    projected = frame["year"][table.each(time, lambda label: bool(_PROJECTED.search(label)))]
    if (first := projected.min()) > frame["year"].min() and options.wants(first):
        cure = f"Leave them out of a fit with years=({frame['year'].min():.0f}, {first - 1:.0f})."
        caution(table.name, f"the years from {first:.0f} are labelled as projections. {cure}")
    is_partial = labelled_partial(table, time) | frame["year"].isin(table.facts.partial_years).to_numpy()
    kept = whole_years(table.name, frame, is_partial) & (frame["age"] >= 0).to_numpy()
    return table.rows(kept), frame[kept].reset_index(drop=True)


def _numbers(table: Table, options: Options) -> dict[str, Any]:
    """Each quantity's numbers, the ends of the range that a hidden count lies in, and the breaks in a series."""
    found: dict[str, Any] = {}
    columns = {quantity: table.roles[quantity] for quantity in held(table.roles)}
    if "deaths" in columns and (ranges := hidden_ranges(table, columns["deaths"])) is not None:
        found["low"], found["high"] = ranges.T
        shown = np.where(np.isnan(ranges[:, 0]), table.cells[:, columns["deaths"]], "")
        table = table.with_column(columns["deaths"], shown)
    if "exposure" in columns and table.facts.flags_breaks:
        found["break"] = table.each(columns["exposure"], lambda label: "b" in label.rpartition(" ")[2])
    values = read_numbers(table, [*columns.values()], options.decimal)
    return found | dict(zip(columns, values.T, strict=True))


def _settle_widths(source: str, frame: pd.DataFrame, layout: Layout) -> None:
    """Decide whether a range such as ``1950-1955`` includes its end."""
    if width := layout.get("year_width"):
        frame["year"] += np.maximum(frame["year_width"].fillna(width) - width, 0) // 2
        frame["year_width"] = float(width)
    for axis in ["age"] if width else ["age", "year"]:
        if not frame[f"{axis}_width"].between(2, MAX_YEAR_SPAN).any():
            continue
        labels = frame[[axis, f"{axis}_width"]].drop_duplicates().to_numpy()
        is_round = (np.nan_to_num(labels, posinf=0) % 5 == [0, 1]).all() and (labels[:, 1] > 1).all()
        if (shorter := without_shared_ends(*labels.T) < labels[:, 1]).any():
            frame[f"{axis}_width"] -= frame[axis].isin(labels[shorter, 0])
            note(
                source, f"each range of {axis}s ends where the next starts, so its end is not counted in it."
            )
        elif axis == "year" and is_round and not YEAR.match(str(layout.get("year"))):
            frame["year_width"] -= 1
            first, length = labels[0].astype(int)
            caution(
                source,
                f"periods such as {first}-{first + length - 1} are taken to be {length - 1} years long. If they "
                f"include both ends, pass layout='{{year_width = {length}}}'.",
            )


def _calendar_year(label: Any) -> tuple[int, float]:
    year, width = parse_year(label)
    if year > LAST_YEAR:
        raise DataError(f"The year {year} is past the limit of {LAST_YEAR}. Is it mistyped?")
    return year, width


def _sure_sex(table: Table, label: str) -> str | None:
    column = table.roles["sex"]
    is_unsure = plain(label) == "m" and may_be_mujeres([table.header[column], *table.labels(column)[1]])
    return None if is_unsure else known_sex(label)


def _sex(table: Table, options: Options, label: str) -> str:
    if sex := _sure_sex(table, label):
        return sex
    is_alone = len(table.labels(column := table.roles["sex"])[1]) == 1
    if is_alone and options.sexes and len(options.sexes) == 1:
        return options.sexes[0]
    if is_alone and known_sex(label):
        caution(table.name, f"{label!r} is read as male. If it stands for mujeres, pass sex='female'.")
        return "male"
    raise DataError(
        f"Unknown sex {label!r}{', which may stand for mujeres' * bool(known_sex(label))}. Use 'female', 'male' or "
        f"'total'; or choose its rows with where={{{table.header[column]!r}: {label!r}}}, and say which sex they are "
        "with sex=."
    )


def _merged_spellings(source: str, records: pd.DataFrame) -> pd.Series:
    """The populations, with ``SWEDEN`` as ``Sweden`` unless both give the same cells."""
    names = records["population"]
    spelling = {old: new for old, new in one_spelling(names.tolist()).items() if old != new}
    if not spelling:
        return names
    cells = records[[key for key in ("population", "sex", "year", "age", "age_width") if key in records]]
    merged = cells.drop_duplicates().replace({"population": spelling})
    clashing = set(merged["population"][merged.duplicated()])
    for old, new in spelling.items():
        if new in clashing:
            caution(
                source,
                f"{old!r} and {new!r} have rows for the same cells, so they are kept as two populations.",
            )
        else:
            note(source, f"{old!r} is taken to be {new!r}.")
    return names.replace({old: new for old, new in spelling.items() if new not in clashing})


def _name(label: str) -> str:
    if not label:
        raise DataError("The population is blank. Repeat its name on every row.")
    return label


def _matches(table: Table, column: int, pattern: re.Pattern[str]) -> np.ndarray:
    return table.each(column, lambda label: bool(pattern.fullmatch(plain(label))))


def _data_rows(table: Table, time: int) -> Table:
    """Leave out notes, repeated headers, totals, and deaths of unknown age or sex."""
    roles = table.roles
    inner, columns = roles.get("age", roles.get("born", 0)), [roles[key] for key in held(roles)]
    keep = table.each(inner, is_age if "age" in roles else str.isdigit)
    keep &= table.each(time, lambda label: bool(label.isdigit() or YEAR.match(label)))
    unstated = _matches(table, inner, _UNSTATED)
    if not keep.all():
        odd = table.rows(~keep)
        is_other = np.any([_matches(odd, i, TOTAL) for i in (inner, time, 0)], axis=0)
        is_other |= odd.each(inner, plain) == plain(table.header[inner])
        # Any other row with numbers is damaged data, which parsing will report.
        keep[~keep] = ~is_other & np.any([odd.each(i, looks_numeric) for i in columns], axis=0)
    if "sex" in roles:
        unstated |= _matches(table, roles["sex"], _UNSTATED) & keep
    if (remarks := table.find("Notes")) is not None:  # CDC WONDER's subtotals
        keep &= ~_matches(table, remarks, TOTAL)
    if unstated.any():
        warn(f"{table.name}: left out {len({*table.lines[unstated]})} row(s) whose age or sex is not stated.")
    if not (keep := keep & ~unstated).any():
        raise DataError(
            f"{table.name} has no rows of data, with an age, a year and a number, in this layout."
        )
    return table.rows(keep)


def _chosen_rows(table: Table, options: Options) -> Table:
    for name in options.sum_over:
        totals = _matches(table, table.column(name), TOTAL)
        if totals.any() and not totals.all():
            warn(
                f"{table.name}: the totals under {name!r} were left out of the sum, so as not to count twice."
            )
            table = table.rows(~totals)
    if "sex" in table.roles and (sexes := options.sexes) and "total" not in sexes:
        others = table.each(table.roles["sex"], lambda label: _sure_sex(table, label) not in (None, *sexes))
        table = table if others.all() else table.rows(~others)
    return table
