"""One dataset, written in random layouts. Stated, it always comes back; unaided, it is never misread."""

import csv
import io
import warnings
from itertools import product

import numpy as np
import pytest
import xarray as xr
from openpyxl.utils import get_column_letter as letter

import mortjax as mj

pytestmark = pytest.mark.filterwarnings("ignore:Title is more than 31")

PROSE = [
    ["Source: the office's register, extracted 12 March 2024"],
    ["Deaths, by age, sex and year"],
    ["Notes", "Age is in completed years; see the 2021 revision"],
    ["Contact", "Room 12", "Extension 4417"],
    [],
]
NAMES = {
    "age": ["Age", "x", "Age in completed years", "Edad", "Vanus"],
    "year": ["Year", "Jahr", "Period", "Aasta"],
    "sex": ["Sex", "Geschlecht", "Sugu", ""],
    "quantity": ["Measure", "Element"],
    "deaths": ["Deaths", "Gestorbene", "Number of deaths", "Surmad"],
    "exposure": ["Exposure", "Person-years", "Mid-year population", "Rahvaarv"],
    "rate": ["mx", "Death rate", "Suremus"],
}


def random_file(seed):
    """The data, the rows of each sheet, and the layouts that say where everything is."""
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    first, width, start, step = pick([0, 60]), pick([1, 5]), int(rng.integers(1950, 2010)), pick([1, 1, 3])
    ages = [first + width * i for i in range(rng.integers(3, 6))]
    labels = {
        "age": [f"{x}-{x + 4}" if width > 1 else x for x in ages[:-1]] + [f"{ages[-1]}+"],
        "year": [f"{x}-{x + 2}" if step > 1 else x for x in range(start, start + 3 * step, step)],
        "sex": pick([["Female", "Male"], ["F", "M"], ["Frauen", "Männer"]]),
    }
    # Some counts look like years or ages.
    deaths = rng.integers(*pick([(0, 90), (1900, 2030), (100, 9000)]), (2, len(ages), 3))
    values = {"deaths": deaths, "exposure": deaths * 25 + rng.integers(500, 2000, deaths.shape)}
    if rng.random() < 0.3:
        values = {"rate": np.round(deaths / values["exposure"], 5)}
    data = mj.from_arrays(
        **{key.replace("rate", "rates"): x for key, x in values.items()},
        ages=labels["age"],
        years=labels["year"],
        sex=["female", "male"],
        populations=["female", "male"],
    )
    names = {key: pick(choices) for key, choices in NAMES.items()}
    labels["quantity"] = [names[key] for key in values]
    places = {
        "age": pick(["down", "down", "down", "across"]),
        "year": pick(["down", "across", "sheet"]),
        "sex": pick(["down", "across", "sheet"]),
        "quantity": pick(["down", "across", "across", "sheet"]),
    }
    if "down" not in (places["age"], places["year"]):
        places["age"] = "down"
    down, across, apart = (
        [axis for axis in rng.permutation(list(places)).tolist() if places[axis] == place]
        for place in ("down", "across", "sheet")
    )

    def cells(axes):
        return [dict(zip(axes, x, strict=True)) for x in product(*(range(len(labels[a])) for a in axes))]

    def label(cell, axis, merged, inner):
        """Under merged cells an outer label is written once."""
        is_repeat = merged and any(cell[other] for other in inner[inner.index(axis) + 1 :])
        return "" if is_repeat else labels[axis][cell[axis]]

    sheets, layouts = {}, []
    left, merged_top, merged_side, corner = rng.integers(3), *(rng.random(3) < 0.5)
    for sheet in cells(apart):
        title = " ".join(str(labels[axis][sheet[axis]]) for axis in apart) or "Data"
        rows = [pick(PROSE) for _ in range(rng.integers(4))]
        top, columns = len(rows) + 1, cells(across)
        for axis in across:
            keys = [names[key] if axis == across[-1 if corner else 0] else "" for key in down]
            rows.append([""] * left + keys + [label(x, axis, merged_top, across) for x in columns])
        rows += [[""] * left + [names[key] for key in down] + ["Value"]] * (not across)
        rows += [[]] * int(seed % 3 == 0)
        begin = len(rows) + 1
        for row in cells(down):
            at = [sheet | row | column for column in columns]
            found = [list(values.values())[x["quantity"]][x["sex"], x["age"], x["year"]].item() for x in at]
            rows.append([""] * left + [label(row, axis, merged_side, down) for axis in down] + found)
        layout = {axis: "{0}:{0}".format(letter(left + i + 1)) for i, axis in enumerate(down)}
        layout |= {axis: f"{top + i}:{top + i}" for i, axis in enumerate(across)} | dict.fromkeys(
            apart, "sheet"
        )
        by = layout.pop("quantity")
        for i, quantity in enumerate(values):
            own = [
                letter(left + len(down) + j + 1) for j, x in enumerate(columns) if x.get("quantity", i) == i
            ]
            if sheet.get("quantity", i) == i:
                layouts.append(
                    layout
                    | {quantity: ",".join(f"{x}{begin}:{x}{len(rows)}" for x in own)}
                    | ({"sheets": title} if apart else {})
                    | ({"where": {by: names[quantity]}} if "quantity" in down else {})
                )
        sheets[title] = rows + [pick(PROSE) for _ in range(rng.integers(3))]
    if apart and rng.random() < 0.6:
        sheets = {"Contents": [["Life tables"], [2016, 2017, 2018], *PROSE], **sheets, "Notes": PROSE}
    return data, sheets, layouts


def outcome(seed, write):
    data, sheets, layouts = random_file(seed)
    if is_text := "Data" in sheets and seed % 4:
        csv.writer(text := io.StringIO(), delimiter=",;\t"[seed % 4 - 1]).writerows(*sheets.values())
    path = write(text.getvalue() if is_text else sheets)
    # Half of the time, the reader is told what the unknown names mean.
    roles = ("age", "year", "deaths", "exposure", "rate") if seed % 2 else ()
    columns = {role: NAMES[role][-1] for role in roles if NAMES[role][-1] in str([*sheets.values()])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.DataWarning)
        xr.testing.assert_equal(mj.read_table(path, layout=layouts), data)
        try:
            unaided = mj.read_table(path, columns=columns)
        except mj.DataError:
            return "refused"
        xr.testing.assert_equal(unaided, data)
        xr.testing.assert_equal(mj.read_table(path, layout=unaided.attrs["layout"]), data)
    return "read"


@pytest.mark.parametrize(
    "seeds", [range(60), pytest.param(range(60, 600), marks=[pytest.mark.slow, pytest.mark.reproduction])]
)
def test_random_layouts(seeds, write):
    outcomes = [outcome(seed, write) for seed in seeds]
    assert outcomes.count("read") > len(outcomes) / 2  # so that refusing everything does not pass
