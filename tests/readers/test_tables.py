import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
import xarray as xr

import mortjax as mj

pytestmark = pytest.mark.lowest

AGES, YEARS = ["0", "1-4", "5-9", "10+"], [2000, 2001, 2002]
DEATHS = np.array([[1234.5, 20, 3, 9000], [1100, 18.25, 0, 9100], [1000, 17, 2, 9200]])
EXPOSURE = np.array([[60_000, 240_000.5, 300_000, 1_234_567]] * 3)
EXPECTED = mj.from_arrays(DEATHS.T, EXPOSURE.T, ages=AGES, years=YEARS)


def frame(**extra):
    cells = {
        "Year": np.repeat(YEARS, 4),
        "Age": AGES * 3,
        "Deaths": DEATHS.ravel(),
        "Exposure": EXPOSURE.ravel(),
    }
    return pd.DataFrame(cells | extra)


def wide(values):
    return pd.DataFrame(values.T, index=AGES, columns=YEARS)


def same(data, expected=EXPECTED):
    xr.testing.assert_allclose(data.drop_vars("sex", errors="ignore"), expected)


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def grouped(mark, decimal):
    return lambda x: f"{x:,.2f}".translate({ord(","): mark, ord("."): decimal})


CSV = frame().to_csv(index=False)
SPELLINGS = {
    "plain": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "windows": ("Décès\r\n" + CSV.replace("1-4", "1\u20134").replace("\n", "\r\n")).encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "tabs": frame().to_csv(sep="\t"),
    "decimal commas": frame().to_csv(sep=";", decimal=",", index=False),
    "thousands": frame().to_csv(float_format=grouped(",", "."), index=False),
    "continental thousands": frame().to_csv(sep=";", float_format=grouped(".", ","), index=False),
    "spaced thousands": frame().to_csv(sep=";", float_format=grouped("\u00a0", ","), index=False),
    "title and footer": "Deaths, age, year\n\n" + CSV + "\nSource: an office, 2020\n",
    "empty rows": CSV.replace("\n", "\n,,,\n\n"),
    "shuffled": frame().sample(frac=1, random_state=0).to_csv(index=False),
    "spaces and capitals": CSV.upper().replace(",", " , "),
    "totals": CSV + "2000,All ages,1,2\nTotal,,3,4\n",
    "repeated header": CSV.replace("2001,0", "Year,Age,Deaths,Exposure\n2001,0"),
    "words": CSV.replace(",0,", ",< 1 year,").replace("1-4", "1 to 4 years").replace("10+", "10 and over"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_data(file, spelling):
    same(mj.read_table(file(SPELLINGS[spelling])))


def test_data_frames():
    same(mj.read_table(frame()))
    same(mj.read_table(frame().convert_dtypes().set_index(["Year", "Age"])))
    same(mj.read_table(EXPECTED.to_dataframe().reset_index().assign(age=AGES * 3)))
    same(mj.read_table(frame().rename(columns={"Deaths": "Tote"}), columns={"deaths": "tote"}))
    same(mj.read_table(wide(DEATHS), wide(EXPOSURE)))
    same(mj.read_table(wide(DEATHS).T.rename_axis("year"), wide(EXPOSURE)))


def test_wide_files(file):
    exposure = file(wide(EXPOSURE).add_prefix("X").to_csv(sep=" ", index_label=False), "b.txt")
    same(mj.read_table(file(wide(DEATHS).to_csv() + "Total,1,2,3\n", "a.csv"), exposure))
    rates = file(wide(DEATHS / EXPOSURE).to_csv())
    with pytest.raises(mj.DataError, match="holds='rate'"):
        mj.read_table(rates)
    assert list(mj.read_table(rates, holds="rate")) == ["rate"]
    same(mj.read_table(rates, exposure, holds="rate"))


def test_workbook_with_a_sheet_for_each_quantity(tmp_path):
    with pd.ExcelWriter(tmp_path / "office.xlsx") as book:
        pd.DataFrame({"About": ["notes"]}).to_excel(book, sheet_name="Info")
        for place, scale in (("North", 1), ("South", 2)):
            wide(DEATHS * scale).to_excel(
                book, sheet_name=f"{place} male deaths", startrow=2, index_label="age"
            )
            wide(EXPOSURE).to_excel(book, sheet_name=f"{place} male pops", startcol=1, index_label="age")
    assert mj.read_table(tmp_path / "office.xlsx")["population"].values.tolist() == ["North", "South"]
    north = mj.read_table(tmp_path / "office.xlsx", populations="North")
    same(north)
    assert north["sex"] == "male"


def test_age_groups_that_excel_made_dates(file, tmp_path):
    book = openpyxl.Workbook()
    for row in [list(frame()), *frame().replace({"1-4": datetime.datetime(2024, 4, 1)}).values.tolist()]:
        book.active.append(row)
    book.save(tmp_path / "dates.xlsx")
    for path in (tmp_path / "dates.xlsx", file(CSV.replace("1-4", "01-Apr"))):
        with pytest.raises(mj.DataError, match=r"line 3.*Excel turns age groups"):
            mj.read_table(path)


def test_sexes():
    table = pd.concat([frame(Gender="F"), frame(Gender="Men", Deaths=2 * DEATHS.ravel())])
    same(mj.read_table(table, sex="women"))
    np.testing.assert_allclose(mj.read_table(table, sex="total")["deaths"], 3 * DEATHS)
    assert mj.read_table(table)["sex"].values.tolist() == ["female", "male"]
    with pytest.raises(mj.DataError, match="no data for sex='male'"):
        mj.read_table(frame(Gender="F"), sex="male")


def test_sexes_are_added_up_on_request():
    table = pd.concat([frame(Sex="F"), frame(Sex="M", Exposure=2 * EXPOSURE.ravel())])
    summed = EXPECTED.assign(deaths=2 * EXPECTED["deaths"], exposure=3 * EXPECTED["exposure"])
    same(mj.read_table(table, sum_over="Sex"), summed)
    same(mj.read_table(table.pivot(index=["Year", "Age"], columns="Sex"), sum_over="Sex"), summed)
    with pytest.warns(mj.DataWarning, match="count twice"):
        same(mj.read_table(pd.concat([table, frame(Sex="Both sexes")]), sum_over="Sex"), summed)


def test_an_extra_column_must_be_settled():
    table = pd.concat([frame(Race="A"), frame(Race="B", Exposure=2 * EXPOSURE.ravel())])
    with pytest.raises(mj.DataError, match=r"'Race'.*where=.*sum_over='Race'"):
        mj.read_table(table)
    same(mj.read_table(table, where={"Race": "A"}))
    np.testing.assert_allclose(mj.read_table(table, sum_over="Race")["exposure"], 3 * EXPOSURE)
    assert mj.read_table(table, columns={"population": "Race"}).sizes["population"] == 2


def test_summing_causes_counts_neither_exposure_nor_totals_twice():
    table = pd.concat([frame(Cause=cause) for cause in ("cancer", "other", "All causes")])
    with pytest.warns(mj.DataWarning, match="counted once|count twice"):
        data = mj.read_table(table, sum_over="cause")
    same(data, EXPECTED.assign(deaths=2 * EXPECTED["deaths"]))


def test_cdc_wonder(file):
    rows = [f'\t"{y}"\t"{y}"\t"{a} years"\t{d}\t{e}\t1.0' for y, a, d, e in frame().values]
    rows[2] = rows[2].replace("3.0", "Suppressed")
    rows += [
        '\t"2002"\t"2002"\t"Not Stated"\t4\tNot Applicable\tNot Applicable',
        '"Total"\t"2002"\t"2002"\t\t9\t99\t1',
    ]
    header = '"Notes"\t"Year"\t"Year Code"\t"Age Group"\tDeaths\tPopulation\tCrude Rate'
    path = file(
        "\n".join([header, *rows, '"---"', '"Dataset: Mortality, 2000-2002"', "Caveats:"]), "wonder.txt"
    )
    with pytest.warns(mj.DataWarning, match="Suppressed|not stated") as caught:
        data = mj.read_table(path)
    assert len(caught) == 2
    shown = (EXPECTED["year"] != 2000) | (EXPECTED["age"] != 5)
    same(data.where(shown), EXPECTED.where(shown))
    assert 1 < data["deaths"].sel(year=2000, age=5) < 9


def test_ambiguous_numbers(file):
    path = file("year;age;deaths;exposure\n2000;0;1,234;56,789\n")
    with pytest.raises(mj.DataError, match=r"line 2: '1,234'.*ambiguous.*decimal="):
        mj.read_table(path)
    assert mj.read_table(path, decimal=".")["deaths"].item() == 1234
    assert mj.read_table(path, decimal=",")["deaths"].item() == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + "2000,0,1,2\n", "lines 2 and 14.*duplicate rows"),
        (CSV.replace("2002,0", "19800,0"), "line 10: The year 19800"),
        (CSV.replace("2002,0", "200,0"), "over the limit of 1000 years"),
        (CSV.replace("1234.5", "1,234.5"), "line 2 has more values"),
        (CSV.replace("1234.5", "12x"), "line 2: '12x' under 'Deaths' is not a number"),
        (CSV.replace("1234.5", "-5"), r"negative \(-5\) at year 2000, age 0"),
        (CSV.replace("2001,1-4", ",1-4"), "line 7: Cannot read the year"),
        (CSV.replace("5-9", "6-9"), "gap in the ages between 1-4 and 6-9"),
        (CSV + "2000,0-4,1,2\n", "0 and 0-4.*overlap"),
        (CSV + "2003,0,5", "line 14 has fewer values"),
        (CSV.replace("Deaths,Exposure", "Exposure,Deaths"), "swapped"),
        (frame().drop(columns="Exposure").to_csv(), "matching exposures"),
        (frame().drop(columns="Year").to_csv(), "no year column"),
        (frame(Sex="x").to_csv(), "Unknown sex 'x'"),
        (frame().drop(columns="Exposure").rename(columns={"Deaths": "rate"}).to_csv(), "per 100,000"),
        ("year,age,deaths,exposure\n", "no rows of data"),
        ("a,b\n1,2\n", "columns="),
        ("", "empty"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"PK\x03\x04 broken", "xlsx workbook"),
    ],
)
def test_refusals_name_the_cause(file, content, message):
    with pytest.raises(mj.DataError, match=message):
        mj.read_table(file(content))


def test_absent_rows_are_missing_cells():
    with pytest.warns(mj.DataWarning, match="no row for 1 "):
        assert mj.describe(mj.read_table(frame().drop(index=5)))["missing"].item() == 1


def test_names_stay_text(file):
    names = ["=1+1", "a/b", "Österreich", "NA", "007"]
    path = file(pd.concat([frame(Country=name) for name in names]).to_csv(index=False))
    assert mj.read_table(path)["population"].values.tolist() == names


def test_r_objects(tmp_path):
    ages, years = np.array([0.0, 1, 5, 10]), np.array(YEARS, dtype=float)
    expected = EXPECTED.assign_coords(age_width=("age", [1.0, 4, 5, 5]))
    counts = {"Dxt": DEATHS.T, "Ext": (EXPOSURE + DEATHS / 2).T, "ages": ages, "years": years}
    rdata.write_rds(tmp_path / "a.rds", counts | {"type": "initial", "series": "male", "label": "Land"})
    with pytest.warns(mj.DataWarning, match="summed over its single ages"):
        same(mj.read_table(tmp_path / "a.rds"), expected)
    rates = {
        "rate": {"female": (DEATHS / EXPOSURE).T},
        "pop": {"female": EXPOSURE.T},
        "age": ages,
        "year": years,
    }
    rdata.write_rda(tmp_path / "b.RData", {"land": rates | {"type": "mortality"}})
    same(mj.read_table(tmp_path / "b.RData"), expected)
