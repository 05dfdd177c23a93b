"""Refusals: what they show, and that following each piece of their advice gives the right numbers."""

import ast
import gzip
import io
import re
import sys
import tomllib
import zipfile

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from click.testing import CliRunner

import mortjax as mj
from mortjax.cli import main
from mortjax.cli.jobfile import read_job
from mortjax.errors import SlipWarning
from mortjax.readers import options

pytestmark = pytest.mark.filterwarnings("ignore::mortjax.errors.DataWarning")

TABLE = pd.DataFrame({"Year": [2018, 2018, 2019, 2019], "Age": [60, 61] * 2, "Deaths": [80, 90, 78, 88]})
TABLE["Exposure"] = 10_000
RATES = [0.008, 0.009, 0.0078, 0.0088]
LABELS = TABLE[["Year", "Age"]]
Q = 1 - np.exp(-np.array(RATES))


def csv(table=TABLE, **renamed):
    return table.rename(columns=renamed).to_csv(index=False)


def wide(values, title=""):
    return f"{title}\n" + LABELS.assign(x=values).pivot(index="Age", columns="Year", values="x").to_csv()


def rows(table):
    return [list(table), *table.astype(object).values.tolist()]


def two(name, labels, other=TABLE):
    return pd.concat([TABLE.assign(**{name: labels[0]}), other.assign(**{name: labels[1]})])


def xtbml(*tables, code=78, about=""):
    """A table by age for each pair of probabilities."""
    body = "".join(
        f"<Table><MetaData><AxisDef id='age'>{about}</AxisDef></MetaData><Values><Axis><Y t='60'>{q[0]}</Y>"
        f"<Y t='61'>{q[1]}</Y></Axis></Values></Table>"
        for q in tables
    )
    return f"<XTbML><ContentClassification><ContentType tc='{code}'/></ContentClassification>{body}</XTbML>"


OTHER = TABLE.assign(Deaths=1, Exposure=500)
DEATHS, PEOPLE = TABLE.drop(columns="Exposure"), TABLE.drop(columns="Deaths")
UNKNOWN = csv(Year="Aasta", Age="Vanus", Deaths="Surmad", Exposure="Arv")
ESTONIAN = {"year": "Aasta", "age": "Vanus", "deaths": "Surmad", "exposure": "Arv"}
MX = LABELS.assign(mx=RATES)
# For each: the files, the advice, and the arguments that follow it. Without those, it is followed to the letter.
CASES = {
    "no header, by names": ([UNKNOWN], r"columns=\{'age': \.\.\.", {"columns": ESTONIAN}),
    "no header, by cells": ([UNKNOWN], r"layout='.*'", None),
    "no ages": ([csv(Age="Vanus")], r"columns=\{'age': \.\.\.\}", {"columns": {"age": "Vanus"}}),
    "no numbers": ([csv(MX, mx="Suremus")], r"or as 'rate'", {"columns": {"rate": "Suremus"}}),
    "no exposure": ([csv(Exposure="Arv")], "name them with columns=", {"columns": {"exposure": "Arv"}}),
    "no second file": ([csv(DEATHS)], r"read_table\(deaths, exposure\)", {"exposure": PEOPLE}),
    "two names for one place": (
        [csv(DEATHS.assign(Country="Sverige")), csv(PEOPLE.assign(Country="Sweden"))],
        r"layout='.*population.*?'",
        None,
    ),
    "two ages": ([csv(TABLE.assign(x=[1, 2] * 2), x="Age")], r"layout='\{age.*?'", None),
    "two deaths": ([csv(TABLE.assign(x=1), x="Deaths")], r"columns=\{.*?\}", None),
    "several deaths": (
        [csv(TABLE.assign(**{"Total deaths": 1}), Deaths="Observed deaths")],
        r"columns=\{'deaths': \.\.\.\}",
        {"columns": {"deaths": "Observed deaths"}},
    ),
    "two columns of a year": (
        ["mx\nAge,2018,2019,2019\n60,0.008,0.0078,0.5\n61,0.009,0.0088,0.5"],
        "State a layout that names one",
        {"layout": {"rate": "B3:C", "age": "A:A", "year": "2:2"}},
    ),
    "unnamed rates": ([wide(RATES)], "holds='rate'", None),
    "unnamed q": ([wide(Q)], "holds='q'", None),
    "unnamed survivors": (
        [
            wide([1e5] * 4)[:15]
            + "\n".join(
                f"{60 + i},{np.exp(-a)},{np.exp(-b)}"
                for i, (a, b) in enumerate([(0, 0), (0.008, 0.0078), (0.017, 0.0166)])
            )
        ],
        "holds='survivors'",
        None,
    ),
    "unnamed counts": ([wide(TABLE["Deaths"])], r"read_table\(deaths, exposure\)", {"exposure": PEOPLE}),
    "not mortality": ([wide(RATES, "For life expectancy")], "say which with holds=", {"holds": "rate"}),
    "rates per 1,000": ([csv(MX.assign(mx=MX["mx"] * 1000))], r"layout='\{scale.*?'", None),
    "q per 1,000": ([csv(LABELS.assign(qx=Q * 1000))], r"layout='\{scale.*?'", None),
    "rates that are deaths": (
        [wide(TABLE["Deaths"], "Rates"), csv(PEOPLE)],
        "say what they are with holds=",
        {"holds": "deaths"},
    ),
    "survivors that are head counts": (
        [csv(DEATHS.assign(lx=10_000 + TABLE["Deaths"] / 2))],
        r"columns=\{'exposure': \.\.\.\}.*exposure_kind=",
        {"columns": {"exposure": "lx"}, "exposure_kind": "initial"},
    ),
    "no year": ([csv(TABLE[:2].drop(columns="Year"))], "year=2020", {"year": 2018}),
    "a sheet with no year": (
        [{"2018": rows(MX[:2].drop(columns="Year")), "Mean": rows(MX[2:].drop(columns="Year"))}],
        "name the others with sheet=",
        {"sheet": "2018"},
    ),
    "no such sheet": ([{"Data": rows(TABLE)}, {"sheet": 0}], "it has 'Data'", {"sheet": "Data"}),
    "two sheets": ([{"mx": rows(MX), "qx": rows(LABELS.assign(qx=0.5))}], "with sheet=", {"sheet": "mx"}),
    "choose rows": ([csv(two("Race", "AB", OTHER))], r"where=\{.*?\}", None),
    "add rows": ([csv(two("Race", "AB", TABLE.assign(Deaths=0, Exposure=0)))], "sum_over='Race'", None),
    "keep rows apart": ([csv(two("Race", "AB", OTHER))], r"columns=\{'population.*?\}", None),
    "rates cannot be added": (
        [csv(pd.concat([MX.assign(Race="A"), MX.assign(Race="B", mx=0.5)])), {"sum_over": "Race"}],
        "Choose rows with where=",
        {"where": {"Race": "A"}},
    ),
    "coded sexes": ([csv(two("Sex", "12", OTHER))], r"where=.*sex=", {"where": {"Sex": 1}, "sex": "male"}),
    "no sex": ([csv(two("Sex", "FM", OTHER).drop(columns="Exposure")), csv(PEOPLE)], "as sex=", {"sex": "f"}),
    "decimal mark": ([csv().replace(",", ";").replace("10000", "10.000")], "decimal=','", None),
    "encoding": ([("人口 \u3000\n" + csv()).encode("shift_jis")], "encoding=", {"encoding": "shift_jis"}),
    "one head count": ([csv(TABLE[:2], Exposure="Population 1 January")], "exposure_kind='mid_year'", None),
    "different days": (
        [
            csv(DEATHS),
            csv(PEOPLE.assign(Year=["2018-01-01"] * 2 + ["2019-07-01"] * 2), Exposure="Population"),
        ],
        "treat them all with exposure_kind=",
        {"exposure_kind": "mid_year"},
    ),
    "different last ages": (
        [
            csv(pd.concat([DEATHS, DEATHS.assign(Age=[62, 63] * 2)])),
            csv(pd.concat([PEOPLE, PEOPLE[::2].assign(Age=62)])),
        ],
        r"ages=\(.*?\)",
        None,
    ),
    "different groups": (
        [csv(pd.concat([two("Region", "AB"), TABLE[:2].assign(Region=[*"AB"], Age=["62-64", "62+"])]))],
        "Choose ages= that they share",
        {"ages": (60, 61)},
    ),
    "two sets of groups": (
        [csv(pd.concat([TABLE.assign(Set="a"), TABLE[:1].assign(Set="b", Age="60-64")]))],
        "with where=",
        {"where": {"Set": "a"}},
    ),
    "overlapping periods": (
        [csv(TABLE.assign(Year=["2018-2020"] * 2 + ["2019-2021"] * 2))],
        "overlap.*where=",
        {"where": {"Year": "2018-2020"}},
    ),
    "periods out of step": (
        [{"2018-2020": rows(MX[:2].drop(columns="Year")), "2022-2024": rows(MX[2:].drop(columns="Year"))}],
        "not whole periods apart.*sheet=",
        {"sheet": "2018-2020"},
    ),
    "calendar years after all": ([wide(RATES, "Death rates by year of birth")], r"layout='\{year.*?'", None),
    "last birthday after all": (["By age at the end of the year\n" + csv()], r"layout='\{age_kind.*?'", None),
    "last birthday after all, in the second file": (
        [csv(DEATHS), "Mean population by year of birth\n" + csv(PEOPLE)],
        r"layout='\{file = \"other.csv\", age_kind.*?'",
        None,
    ),
    "another sheet is by calendar year": (
        [{"Cohort mx": [["Age", 1950, 1951], [60, 0.5, 0.4]], "Period": rows(MX)}],
        "name them with sheet=",
        {"sheet": "Period"},
    ),
    "two tables in one file": (
        [csv() + csv(OTHER)],
        "state a layout for each",
        {"layout": {"deaths": "C2:C5", "exposure": "D2:D5", "age": "B:B", "year": "A:A"}},
    ),
    "XTbML of unstated content": (
        [xtbml(Q, code=0)],
        "holds='q'",
        {"holds": "q", "year": 2018},
    ),
    "rates of both sexes": (
        [csv(pd.concat([MX.assign(Sex="F"), MX.assign(Sex="M", mx=0.5)])), {"sex": "total"}],
        "Choose a sex",
        {"sex": "female"},
    ),
    "counted at the end of the year": (
        [
            csv(DEATHS),
            "By age at the end of the year\n" + csv(pd.concat([PEOPLE[:2].assign(Year=2017), PEOPLE])),
        ],
        "say so with exposure_kind=",
        {"exposure_kind": "december"},
    ),
    "a mark for no value": ([csv() + "2018,62,x,x\n2019,62,x,x"], r"layout='\{missing.*?'", None),
    "rates per million": ([csv(LABELS.assign(mx=np.multiply(RATES, 1e6)))], r"layout='\{scale.*?'", None),
    "q per 100,000": ([wide(Q * 1e5, "qx") + "62,2000,2000"], r"layout='\{scale.*?'", None),
    "M for women": (
        [csv(LABELS.assign(H=0.5, M=RATES))],
        "as in columns=.*say which it is with sex=",
        {"columns": {"rate": "M"}, "sex": "female"},
    ),
    "a second header with other years": (
        [f"mx\nAge,2018\n60,{RATES[0]}\n61,{RATES[1]}\nAge,2019\n60,{RATES[2]}\n61,{RATES[3]}"],
        "line 5 starts a table .* State a layout for each",
        {"layout": [{"rate": f"B{i + 1}:B{i + 2}", "age": "A:A", "year": f"B{i}:B{i}"} for i in (2, 5)]},
    ),
    "a second header in another order": (
        [csv(TABLE[:2]) + csv(TABLE[2:].iloc[:, [0, 1, 3, 2]])],
        "line 4 starts a table",
        {
            "layout": [
                {"deaths": deaths, "exposure": exposure, "age": "B:B", "year": "A:A"}
                for deaths, exposure in (("C2:C3", "D2:D3"), ("D5:D6", "C5:C6"))
            ]
        },
    ),
    "a table continued to the right": (
        [f"Age,mx,Age,mx\n60,{RATES[0]},61,{RATES[1]}", {"year": 2018}],
        "table of its own, state a layout for each",
        {"year": 2018, "layout": [{"rate": "B2:B", "age": "A:A"}, {"rate": "D2:D", "age": "C:C"}]},
    ),
    "periods at odd intervals": (
        [csv(MX.assign(Year=["2017-2019"] * 2 + ["2021-2023"] * 2))],
        r"layout='\{year_width.*?'",
        None,
    ),
    "a region with every fifth year": (
        [
            csv(
                pd.concat(
                    [MX.assign(Region="A"), *(MX[:2].assign(Region="B", Year=2018 + i) for i in (0, 5, 10))]
                )
            )
        ],
        r"layout='\{year_width.*?'",
        None,
    ),
    "sheets of a text file": ([csv(), {"layout": {"sheets": "20*"}}], "take the key sheets out", {}),
    "a range as year=": ([csv(), {"year": (2018, 2019)}], r"years=\(.*?\)", None),
}


@pytest.mark.parametrize("case", CASES)
def test_following_the_advice_gives_the_right_rates(write, case):
    contents, advice, cure = CASES[case]
    how = contents[-1] if len(contents) > 1 and isinstance(contents[-1], dict) else {}
    files = [write(x, None if i == 0 else "other.csv") for i, x in enumerate(contents) if x is not how]
    with pytest.raises(mj.DataError, match=advice) as refusal:
        mj.read_table(*files, **how)
    if cure is None:
        name, _, value = re.search(advice, str(refusal.value))[0].partition("=")
        cure = {name: ast.literal_eval(value)}
    assert_right_rates(mj.read_table(*files, **cure))


def assert_right_rates(data):
    data = data.sel(age=[60, 61])
    data = data.isel(population=0) if "population" in data.dims else data
    rates = (data["rate"] if "rate" in data else data["deaths"] / data["exposure"]).values.ravel()
    assert data["year"][0] == 2018
    rates = rates[~np.isnan(rates)] if data.sizes["year"] > 2 else rates  # there are years between
    np.testing.assert_allclose(rates, RATES[: len(rates)])


JANUARY = PEOPLE.rename(columns={"Exposure": "Population on 1 January"})
PARTS = two("Race", "AB", TABLE.assign(Deaths=0, Exposure=0))
CELLS = {"age": "B:B", "year": "A:A"}
BY_RACE = csv(two("Race", "AB", OTHER))
WEEKS = "Year,Week,Sex,D60,D61,R60,R61\n" + "".join(f"2018,{i},b,8,9,0.008,0.009\n" for i in range(1, 53))
CANADA = TABLE.drop(columns="Exposure").rename(columns={"Year": "REF_DATE", "Deaths": "VALUE"})
CANADA = CANADA.assign(GEO="Canada", VALUE=RATES, Element="Death rate (mx)")


def eurostat(name, values):
    head, ages = "DATAFLOW,unit,age,geo,TIME_PERIOD,OBS_VALUE\n", ("Y60", "Y61")
    return head + "".join(
        f"{name},NR,{x},SE,{y},{n}\n" for y in (2018, 2019) for x, n in zip(ages, values, strict=True)
    )


def zipped(part, text=""):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(part, text)
    return content.getvalue()


IN_2018 = {"year": 2018}
WONDER = TABLE.assign(Notes="", **{"Age Code": TABLE["Age"]}).rename(columns={"Exposure": "Population"})
WEEKLY = {"publisher": "stmf", "header": "1:1", "deaths": "D2:E", "age": "1:1", "year": "A:A", "sex": "C:C"}


MAGEC, PJAN = eurostat("demo_magec", [80, 90]), eurostat("demo_pjan", [10_000] * 2)
# For each piece of advice: the files and arguments that draw it, and the same after it has been followed.
EDITS = {
    "Remove the duplicate rows": ([csv() + "2018,60,80,10000"], [csv()]),
    "must be in quotes": (
        [csv().replace("10000", "10,000.0", 1)],
        [csv().replace("10000", '"10,000.0"', 1)],
    ),
    "Correct it": ([csv().replace("88", "8B")], [csv()]),
    "Repeat its name on every row": (
        [csv(TABLE.assign(Country=["Land", "Land", "Land", ""]))],
        [csv(TABLE.assign(Country="Land"))],
    ),
    "Use 'female', 'male' or 'total'": ([csv(TABLE.assign(Sex="x"))], [csv(TABLE.assign(Sex="male"))]),
    "Save it as UTF-8": ([("人口 \u3000\n" + csv()).encode("shift_jis")], ["人口 \u3000\n" + csv()]),
    "Add the other year": (
        [csv(DEATHS[:2]), csv(JANUARY[:2])],
        [csv(DEATHS[:2]), csv(JANUARY)],
    ),
    "Keep those on one day": tuple(
        [csv(DEATHS), csv(PEOPLE.assign(Year=[first] * 2 + ["2019-07-01"] * 2), Exposure="Population")]
        for first in ("2018-01-01", "2018-07-01")
    ),
    "Give both the same groups": (
        [csv(DEATHS), csv(PEOPLE.assign(Age=["55-62", "63-70"] * 2))],
        [csv(DEATHS), csv(PEOPLE)],
    ),
    "Use files on one grid": (
        [csv(DEATHS), csv(PEOPLE[:2].assign(Year="2018-2019"))],
        [csv(DEATHS), csv(PEOPLE)],
    ),
    "Are deaths and exposures swapped": ([csv(PEOPLE), csv(DEATHS)], [csv(DEATHS), csv(PEOPLE)]),
    "If it is unknown, leave it blank": tuple(
        [csv(pd.concat([PARTS, PARTS[:1].assign(Age=62, Deaths=x)])), {"sum_over": "Race"}] for x in (-1, "")
    ),
    "or choose other years": tuple(
        [csv(two("Region", "AB", TABLE[2:])), {"years": years}] for years in ((2018, 2018), (2018, 2019))
    ),
    "Add the key age": tuple(
        [csv(MX), {"layout": {"rate": "C2:C"} | axes}] for axes in ({"year": "A:A"}, CELLS)
    ),
    "Give each its own layout": tuple(
        [csv(LABELS.assign(a=[*RATES[:2], "", ""], b=["", "", *RATES[2:]])), {"layout": layout}]
        for layout in (CELLS | {"rate": "C2:C3,D4:D5"}, [CELLS | {"rate": x} for x in ("C2:C3", "D4:D5")])
    ),
    "Download demo_magec instead": ([MAGEC.replace("magec", "mager"), PJAN], [MAGEC, PJAN]),
    "Download demo_magec and demo_pjan": (
        ["unit,geo\\TIME_PERIOD\t2018\t2019\nNR,SE\t170\t170", PJAN],
        [MAGEC, PJAN],
    ),
    "Download one measure at a time": (
        [csv(CANADA.assign(SCALAR_FACTOR=["units", "thousands"] * 2))],
        [csv(CANADA.assign(SCALAR_FACTOR="units"))],
    ),
    "repeats an earlier week. Remove": ([WEEKS + "2018,1,b,8,9,0.008,0.009"], [WEEKS]),
    "Rates need the deaths of whole years": ([WEEKS[: WEEKS.index("2018,30")]], [WEEKS]),
    "Is a quote left open": ([csv() + '"' + "note " * 30_000], [csv() + "note"]),
    "line 4 has a quote left open": ([csv().replace("2019", '"2019', 1)], [csv() + '"In 2018,\n2019, 2020"']),
    "download the data again": (["<html>Log in</html>"], [csv()]),
    "Download the table as CSV": (["<?xml version='1.0'?><table/>"], [csv()]),
    "Save it as .xlsx or CSV": ([zipped("xl/workbook.bin")], [csv()]),
    "Is it complete": tuple([gzip.compress(csv().encode())[:end]] for end in (-9, None)),
    "Is it mistyped": ([csv().replace("2019", "20199", 1)], [csv()]),
    "Is the file cut short": ([csv()[:-7]], [csv()]),
    "no 'a' under 'Race'; it has 'A'": tuple([BY_RACE, {"where": {"Race": x}}] for x in "aA"),
    "no column 'Ras'; it has .*'Race'": tuple([BY_RACE, {"where": {x: "A"}}] for x in ("Ras", "Race")),
    "the data have 'A'": tuple([csv(two("Region", "AB", OTHER)), {"populations": x}] for x in "CA"),
    "it has 'female'": tuple([csv(TABLE.assign(Sex="F")), {"sex": x}] for x in ("male", "female")),
    "It maps .*'deaths'": tuple([csv(Deaths="Arv"), {"columns": {x: "Arv"}}] for x in ("died", "deaths")),
    "Is one mistyped": ([csv().replace("2019", "219", 1)], [csv()]),
    "Write years as 1990": ([csv().replace("2019", "2O19", 1)], [csv()]),
    "Write ages as whole years": ([csv().replace("61", "61.5", 1)], [csv()]),
    "retype those groups as '1 to 4'": tuple(
        [csv() + f"2018,{x},9,90\n2019,{x},9,90"] for x in ("1-Apr", "62 to 64")
    ),
    r"Write it as in 85\+": (
        [csv(TABLE.assign(Age=[60, "older"] * 2, Deaths=["", 9] * 2, Exposure=["", 90] * 2))],
        [csv(TABLE.assign(Age=[60, "61+"] * 2))],
    ),
    "use a table by age last birthday": (["By age reached in the year\n" + csv()], [csv()]),
    "in CDC WONDER, add Year": ([csv(WONDER[:2].drop(columns="Year"))], [csv(WONDER)]),
    "Leave it out": tuple(
        [csv(two("Region", "AB", TABLE[2:])), {"years": (2018, 2018), "populations": x}] for x in (None, "A")
    ),
    "no heading 'Town'; it has .*City": tuple(
        ["mx\nAge,2018,2018\n,City,Land\n60,0.008,0.5\n61,0.009,0.5", {"where": {"heading": x}}]
        for x in ("Town", "City")
    ),
    "or the row that says which sex, year or population": tuple(
        [
            f"Age,A,B\n60,{RATES[0]},0.5\n61,{RATES[1]},0.5",
            {"layout": {"rate": "B2:C", "age": "A:A"} | IN_2018 | x},
        ]
        for x in ({}, {"population": "1:1"})
    ),
    "Write a column as 'A:A'": tuple([csv(Age="Vanus"), {"layout": {"age": x}}] for x in ("B", "B:B")),
    "Write it as {rate = ": tuple(
        [csv(Age="Vanus"), {"layout": x}] for x in ("{age = B:B}", '{age = "B:B"}')
    ),
    "Its keys are .*'age'": tuple([csv(Age="Vanus"), {"layout": {x: "B:B"}}] for x in ("ages", "age")),
    "must be a mapping, as in": tuple([BY_RACE, {"where": x}] for x in ("Race=A", {"Race": "A"})),
    "must be one of .*'rate'": tuple([wide(RATES), {"holds": x}] for x in ("mx", "rate")),
    "needs deaths, rate, year, sex and age": tuple(
        [WEEKS, {"layout": WEEKLY | x}] for x in ({}, {"rate": "F2:G"})
    ),
    "of surviving, subtract them from one": tuple([csv(LABELS.assign(qx=x))] for x in (1 - Q, Q)),
    "Save it again without a password, or as CSV": ([b"\xd0\xcf\x11\xe0" + bytes(600)], [csv()]),
    "not well-formed XML .* Download it again": tuple([xtbml(Q)[:end], IN_2018] for end in (-9, None)),
    "by its number, as in sheet='1'": tuple([xtbml(Q, [0.5] * 2), IN_2018 | x] for x in ({}, {"sheet": "1"})),
    "a table that has each of them": tuple(
        [xtbml(Q, about=f"<Increment>{x}</Increment>"), IN_2018] for x in (5, 1)
    ),
    "and here the base table": tuple([xtbml(Q, code=x), IN_2018] for x in (22, 78)),
    "Correct the layout's header or publisher": ([csv(), {"layout": {"publisher": "un"}}], [csv()]),
}


@pytest.mark.parametrize("advice", EDITS)
def test_mending_a_file_or_a_layout_as_advised_gives_the_right_rates(write, advice):
    def read(contents):
        how = contents[-1] if isinstance(contents[-1], dict) else {}
        return mj.read_table(*(write(x, f"{i}.csv") for i, x in enumerate(contents) if x is not how), **how)

    faulty, mended = EDITS[advice]
    with pytest.raises(mj.DataError, match=advice):
        read(faulty)
    assert_right_rates(read(mended))


def test_an_improvement_scale_is_read_with_read_scale(write):
    path = write(xtbml([0.01, 0.02], code=22), "scale.xml")
    with pytest.raises(mj.DataError, match="Read it with read_scale"):
        mj.read_table(path)
    assert mj.read_scale(path).values.ravel().tolist() == [0.01, 0.02]


def test_arrays_are_read_with_from_arrays():
    rates = np.reshape(RATES, (2, 2)).T
    with pytest.raises(mj.DataError, match="use from_arrays"):
        mj.read_table(rates)
    assert_right_rates(mj.from_arrays(rates=rates, ages=[60, 61], years=[2018, 2019]))


def test_an_array_from_r_is_saved_as_a_data_frame(tmp_path):
    labels = {"sex": ["male"], "year": ["2018", "2019"], "age": ["60", "61"]}
    array, path = xr.DataArray(np.reshape(RATES, (1, 2, 2)), labels), tmp_path / "a.rds"
    rdata.write_rds(path, array.values)
    with pytest.raises(mj.DataError, match=r"as\.data\.frame\.table"):
        mj.read_table(path)
    rdata.write_rds(path, array.to_dataframe("Freq").reset_index().astype(dict.fromkeys(labels, "category")))
    assert_right_rates(mj.read_table(path, columns={"rate": "Freq"}))


SAVE = {
    "a.parquet": TABLE.to_parquet,
    "a.dta": TABLE.to_stata,
    "a.rds": lambda path: rdata.write_rds(path, TABLE.astype(float)),
    "a.zip": lambda path: path.write_bytes(zipped("a.csv", csv())),
    "a.xlsx": TABLE.to_excel,
}


@pytest.mark.parametrize("name", SAVE)
def test_a_damaged_file_is_saved_again(tmp_path, name):
    SAVE[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(mj.DataError, match=r"(Save|Download) it again|Is it complete"):
        mj.read_table(path)
    SAVE[name](path)
    assert_right_rates(mj.read_table(path))


@pytest.mark.parametrize(("name", "package"), [("a.parquet", "pyarrow"), ("a.rds", "rdata")])
def test_a_missing_package_is_installed(tmp_path, monkeypatch, name, package):
    SAVE[name](path := tmp_path / name)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, package, None)
        with pytest.raises(mj.DataError, match=f"pip install {package}"):
            mj.read_table(path)
    assert_right_rates(mj.read_table(path))


REGIONS = pd.concat([TABLE.assign(Region=name) for name in "ABCDEFGH"])
ONE_REGION = csv(REGIONS[:4])
APART = csv(pd.concat([REGIONS[:4], REGIONS[4:8].assign(Year=[2118, 2118, 2119, 2119])]))
SHEETS = {name: rows(TABLE) for name in "ABCD"}
# For each: the limit, a small value for it, the advice, and a file with its arguments before and after following it.
LIMITS = [
    ("MAX_FILE_BYTES", 200, "Split it by population", [csv(REGIONS)], [ONE_REGION]),
    ("MAX_FILE_BYTES", 8000, "as files of their own", [{"A": rows(TABLE)}], [csv()]),
    ("MAX_UNPACKED_BYTES", 50, "as files of their own", [zipped("a.csv", csv()), "a.zip"], [csv()]),
    ("MAX_XML_BYTES", 200, "Save its table as CSV", [xtbml(Q)], [csv(LABELS.assign(qx=Q))]),
    ("MAX_CELLS", 50, "Split it by population", [csv(REGIONS)], [ONE_REGION]),
    ("MAX_CELLS", 50, "Split it by population", [REGIONS.to_parquet()], [REGIONS[:4].to_parquet()]),
    ("MAX_CELLS", 50, "fewer sheets with sheet=", [SHEETS], [SHEETS, None, {"sheet": "A"}]),
    (
        "MAX_CELLS",
        50,
        "Delete any stray values",
        [{"A": [*rows(TABLE), [""] * 30 + [1]]}],
        [{"A": rows(TABLE)}],
    ),
    ("MAX_CELLS", 50, "read fewer populations", [APART], [APART, None, {"populations": "A"}]),
    ("MAX_CELLS", 50, "Look for a mistyped year", [APART], [APART.replace("211", "201")]),
]


@pytest.mark.parametrize(("limit", "size", "advice", "faulty", "mended"), LIMITS, ids=[x[2] for x in LIMITS])
def test_the_advice_on_limits(write, monkeypatch, limit, size, advice, faulty, mended):
    def read(content, name=None, how=None):
        return mj.read_table(write(content, name), **how or {})

    monkeypatch.setattr(options, limit, size)
    with pytest.raises(mj.DataError, match=f"over the limit.*{advice}"):
        read(*faulty)
    assert_right_rates(read(*mended))


def test_a_file_over_the_limit_is_loaded_with_pandas(write, monkeypatch):
    monkeypatch.setattr(options, "MAX_FILE_BYTES", 50)
    with pytest.raises(mj.DataError, match="load it with pandas and pass the DataFrame"):
        mj.read_table(path := write(csv()))
    assert_right_rates(mj.read_table(pd.read_csv(path)))


def test_an_hmd_folder_is_completed(write, tmp_path):
    deaths = write(DEATHS.to_csv(sep=" ", index=False), "Deaths_1x1.txt")
    write(PEOPLE.to_csv(sep=" ", index=False), "Exposures_5x1.txt")
    with pytest.raises(mj.DataError, match=r"Pass both, .* or their folder"):
        mj.read_hmd(deaths)
    with pytest.raises(mj.DataError, match="on the same grid") as refusal:
        mj.read_hmd(tmp_path)
    write(PEOPLE.to_csv(sep=" ", index=False), re.search(r"and (\S+\.txt)", str(refusal.value))[1])
    assert_right_rates(mj.read_hmd(tmp_path))


def test_the_advice_on_a_rates_unit_leaves_the_exposure_beside_it_alone(write):
    path = write(csv(MX.assign(mx=MX["mx"] * 1000, Exposure=10), Exposure="Exposure (thousands)"))
    with pytest.raises(mj.DataError, match="per 1,000") as refusal:
        mj.read_table(path)
    data = mj.read_table(path, layout=re.search(r"layout='(.*?)'", str(refusal.value))[1])
    np.testing.assert_allclose(data["deaths"].values.ravel(), TABLE["Deaths"])


def test_files_of_a_folder_can_be_named(write, tmp_path):
    files = [write(csv(DEATHS), "a.csv"), write(csv(PEOPLE), "b.csv")]
    with pytest.raises(mj.DataError, match="Name the files to read"):
        mj.read_table(tmp_path)
    assert_right_rates(mj.read_table(files))


def test_counts_and_rates_can_be_read_separately(write):
    files = [write(csv(TABLE.assign(Country="A")), "a.csv"), write(csv(MX.assign(Country="B")), "b.csv")]
    with pytest.raises(mj.DataError, match="Read them separately"):
        mj.read_table(files)
    for file in files:
        assert_right_rates(mj.read_table(file))


def test_a_refusal_shows_the_rows_and_how_far_the_layout_got(write):
    with pytest.raises(mj.DataError) as refusal:
        mj.read_table(write("A title\n\n" + csv(MX, mx="Suremus")))
    lines = [" ".join(line.split()) for line in str(refusal.value).splitlines()]
    assert lines[2:6] == ["A B C", "1 A title", "3 Year Age Suremus", "4 2018 60 0.008"]
    assert lines[-2] == 'Found: {header = "3:3", age = "B:B", year = "A:A"}'
    assert lines[-1].startswith("Not found: the numbers.")


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"ages": "B:B"}, "no key 'ages'"),
        ({"age": "B"}, "Write a column as 'A:A'"),
        ({"sex": "B"}, "Write a column as 'A:A'"),
        ({"year": 4}, "a row as '4:4'"),
        ({"deaths": "D9:C2"}, "cannot have deaths"),
        ({"scale": -1}, "cannot have scale"),
        ({"age_kind": "nearest"}, "must be one of"),
        ({"rate": "X2:X", "age": "B:B", "year": "A:A"}, "there are 4 columns"),
        ({"rate": "C2:C", "year": "A:A"}, "Add the key age"),
        ({"rate": "C2:C", "age": "B:B", "year": "sheet"}, "which names none"),
        ({"rate": "C2:C", "age": "B:B", "year": "sections"}, "no row that holds nothing but a year"),
        ({"rate": "C2:C3,D4:D5", "age": "B:B", "year": "A:A"}, "Give each its own layout"),
        ({"file": "other.csv", "scale": 1}, "none of the files"),
        ({"publisher": "eurostat"}, "lacks the header of 'eurostat'"),
        ("{age = B:B}", "Cannot read the layout"),
        ("no such file", "Cannot read the layout"),
    ],
)
def test_faults_in_a_layout(write, layout, message):
    with pytest.raises(mj.DataError, match=message):
        mj.read_table(write(csv()), layout=layout)


def test_a_stated_layout_is_taken_at_its_word(write):
    path = write("Males\n" + csv(TABLE.assign(Exposure=10), Exposure="Population (thousands)"))
    layout = {
        "deaths": "C3:C",
        "exposure": "D3:D",
        "age": "B:B",
        "year": "A:A",
        "sex": "A1",
        "population": "=EU27",
    }
    with (
        pytest.warns(mj.DataWarning, match=r"suggest \{scale = \{exposure = 1000"),
        pytest.raises(mj.DataError),
    ):
        mj.read_table(path, layout=layout)
    data = mj.read_table(path, layout=layout | {"scale": {"exposure": 1000}})
    assert (data["sex"], data.attrs["label"]) == ("male", "EU27")
    np.testing.assert_allclose((data["deaths"] / data["exposure"]).values.ravel(), RATES)


def test_blocks_above_each_other_and_populations_across(write):
    text = "Deaths\n,North,South\n60,1,2\n61,3,4\nPeople\n,North,South\n60,100,200\n61,300,400\n"
    layout = {"deaths": "B3:C4", "exposure": "B7:C8", "age": "A:A", "population": "2:2", "year": 2020}
    data = mj.read_table(write(text), layout=layout)
    assert data.sel(population="South", year=2020).to_array().values.tolist() == [[2, 4], [200, 400]]


def test_the_layout_that_describe_prints_serves_python_the_command_line_and_a_job(write):
    data = mj.example_data(ages=(60, 70), years=(2000, 2019))
    halves = [write(data[x].to_pandas().T.to_csv(), f"{x}.csv") for x in ("deaths", "exposure")]
    shown = CliRunner().invoke(main, ["describe", *map(str, halves)]).output
    layout = shown.partition("as --layout takes it:\n")[2].partition("\n\n")[0]
    assert (
        tomllib.loads(f"x = {layout}")["x"]
        == tomllib.loads(f"x = {mj.describe(mj.read_table(halves))['layout'].item()}")["x"]
    )
    # Under other names, only the layout can say what the files hold.
    files = [str(path.rename(path.with_stem(name))) for path, name in zip(halves, "ab", strict=True)]
    layout = layout.replace("deaths.csv", "a.csv").replace("exposure.csv", "b.csv")
    job = f"[data]\nsource = {files}\nlayout = {layout}\n[models.lee-carter]\n[forecast]\n"
    for read in (mj.read_table(files, layout=layout), read_job(write(job, "job.toml")).data[""]):
        xr.testing.assert_allclose(read, data.drop_vars("sex"))
    for given in (layout, str(write(layout, "layout.toml"))):
        assert "60-70" in CliRunner().invoke(main, ["describe", *files, "--layout", given]).output
    assert "as in --layout '{deaths = " in CliRunner().invoke(main, ["describe", str(write(UNKNOWN))]).output


def test_a_printed_layout_does_not_depend_on_the_rows_chosen(write):
    path = write(csv(two("Race", "BA", OTHER)))
    layout = mj.read_table(path, where={"Race": "A"}).attrs["layout"]
    assert mj.read_table(path, where={"Race": "B"}, layout=layout)["deaths"].sum() == TABLE["Deaths"].sum()


def test_slips_in_the_arguments(write):
    for how, message in (({"year": 2019}, "pass years="), ({"sheet": "Data"}, "has no sheets")):
        with pytest.warns(SlipWarning, match=message):
            mj.read_table(write(csv()), **how)
    for how in ({"where": "Year=2019"}, {"columns": ["Age"]}):
        with pytest.raises(mj.DataError, match="must be a mapping"):
            mj.read_table(TABLE, **how)
