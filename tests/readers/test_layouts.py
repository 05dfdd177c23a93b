"""Layouts that are no one publisher's: each is made here from known numbers, and must give them back."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import mortjax as mj
from mortjax.cli import main

pytestmark = pytest.mark.lowest

AGES, YEARS, SEXES = [60, 61, 62, 63], [2000, 2001, 2002], ["Female", "Male"]
RNG = np.random.default_rng(0)
DEATHS = RNG.integers(100, 900, (2, 3, 4)).astype(float)
PEOPLE = RNG.integers(20_000, 90_000, (2, 3, 4)).astype(float)
INDEX = pd.MultiIndex.from_product([SEXES, YEARS, AGES], names=["Sex", "Year", "Age"])
BOTH = pd.DataFrame({"Deaths": DEATHS.ravel(), "Exposure": PEOPLE.ravel()}, INDEX)
ONE = BOTH.loc["Female"].reset_index()


@pytest.fixture
def file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_text(content, encoding="utf-8")
        return tmp_path / name

    return write


def check(data, deaths=DEATHS, exposure=PEOPLE):
    np.testing.assert_allclose(data["deaths"], deaths)
    np.testing.assert_allclose(data["exposure"], exposure)
    if "population" in data.dims:
        assert data["sex"].values.tolist() == ["female", "male"]


def relabelled(years):
    return ONE.assign(Year=np.repeat(years, 4))


@pytest.mark.parametrize(
    ("labels", "first", "width"),
    [
        (["1950-1955", "1955-1960", "1960-1965"], 1950, 5),
        (["1950-1954", "1955-1959", "1960-1964"], 1950, 5),
        (["2016:2017", "2018:2019", "2020:2021"], 2016, 2),
        (["2016/18", "2019/21", "2022/24"], 2016, 3),
        (["1998/99", "1999/00", "2000/01"], 1998, 1),
        ([1950, 1955, 1960], 1950, 5),
    ],
)
def test_periods(labels, first, width):
    for data in (
        mj.read_table(relabelled(labels)),
        mj.from_arrays(DEATHS[0].T, PEOPLE[0].T, ages=AGES, years=labels),
    ):
        assert data["year"].values.tolist() == [first, first + width, first + 2 * width]
        assert (data["year_width"] == width).all()


def test_single_years_two_apart():
    with pytest.warns(mj.DataWarning, match="lacks 2 year"):
        data = mj.read_table(relabelled([2019, 2021, 2023]))
    assert data["year_width"].values.tolist() == [1] * 5
    check(data.sel(year=[2019, 2021, 2023]), DEATHS[0], PEOPLE[0])


def test_rolling_periods_are_refused_until_some_are_chosen():
    table = relabelled(["2019/21", "2020/22", "2022/24"])
    with pytest.raises(mj.DataError, match=r"overlap.*where="):
        mj.read_table(table)
    assert mj.read_table(table, where={"Year": ["2019/21", "2022/24"]})["year"].values.tolist() == [
        2019,
        2022,
    ]


Q = np.array([0.01, 0.02, 0.04, 0.08])
LX = 100_000 * np.cumprod([1, *(1 - Q[:-1])])
LIFE = pd.DataFrame(
    {
        "Year": 2020,
        "Age": AGES,
        "qx": Q,
        "lx": LX,
        "dx": LX * Q,
        "Lx": LX * (1 - Q / 2),
        "ex": [20.5, 19.7, 19, 18.2],
    }
)


@pytest.mark.parametrize(
    ("table", "how"),
    [
        (LIFE, {}),
        (LIFE.drop(columns=["qx", "Lx"]), {}),
        (LIFE[["Year", "Age", "qx", "dx", "ex"]], {}),
        (LIFE[["Year", "Age", "Lx", "lx"]], {}),
        (LIFE.drop(columns="qx").rename(columns=str.upper), {}),
        (LIFE.assign(Mx=LX / 4, Dx=LX, Nx=LX * 9), {}),
        (
            LIFE.set_axis(
                [
                    "Year",
                    "Age",
                    "Probability of dying",
                    "Survivors",
                    "Deaths",
                    "Person-years",
                    "Life expectancy",
                ],
                axis=1,
            ),
            {},
        ),
        (LIFE[["Year", "Age"]].assign(**{"qx per 1,000": 1000 * Q}), {}),
        (LIFE[["Year", "Age"]].assign(rate=Q), {"holds": "q"}),
        (LIFE[["Year", "Age"]].assign(Basis=Q), {"holds": "q"}),
        (LIFE[["Year", "Age"]].assign(Basis=Q, rate=1), {"columns": {"q": "Basis"}}),
        (LIFE.pivot(index="Age", columns="Year", values="qx"), {"holds": "q"}),
        (LIFE.melt(["Year", "Age"], var_name="Function"), {}),
    ],
)
def test_life_tables(table, how):
    data = mj.read_table(table, **how)
    assert list(data) == ["rate"]
    np.testing.assert_allclose(data["rate"][0, :3], -np.log(1 - Q[:3]))
    assert "became rates" in mj.describe(data)["notes"].item()


def test_probabilities_over_age_groups():
    table = pd.DataFrame({"Year": 2020, "Age": ["0-1", "1-5", "5-10", "10+"], "nqx": [0.01, 0.02, 0.03, 1]})
    with pytest.warns(mj.DataWarning, match="whole age group"):
        rates = mj.read_table(table)["rate"][0]
    np.testing.assert_allclose(rates, [*(-np.log([0.99, 0.98, 0.97]) / [1, 4, 5]), np.nan])


def test_a_title_says_what_wide_numbers_are(file):
    body = pd.DataFrame({2019: Q, 2020: Q}, pd.Index(AGES, name="Age")).to_csv()
    np.testing.assert_allclose(
        mj.read_table(file("Mortality rates (qx)\n" + body))["rate"][1], -np.log(1 - Q)
    )
    np.testing.assert_allclose(mj.read_table(file('"Death rates per 1,000"\n' + body))["rate"][1], Q / 1000)
    for title, message in (
        ("Life table", "holds='q'"),
        ("Mortality improvement rates", "other than mortality"),
    ):
        with pytest.raises(mj.DataError, match=message):
            mj.read_table(file(f"{title}\n{body}"))


def test_counts_beside_a_life_tables_columns_are_still_counts():
    table = ONE.rename(columns={"Deaths": "Dx", "Exposure": "Ex"}).assign(qx=0.01)
    check(mj.read_table(table), DEATHS[0], PEOPLE[0])


def test_a_named_column_wins():
    table = ONE.assign(mx=0.02, qx=0.02, lx=1000, Tote=7.0, Leute=700.0)
    check(mj.read_table(table, columns={"deaths": "Tote"}), 7, PEOPLE[0])
    check(mj.read_table(table, columns={"exposure": "Leute"}), DEATHS[0], 700)
    check(mj.read_table(ONE.assign(m=0.5), columns={"rate": "m"}), PEOPLE[0] / 2, PEOPLE[0])
    halves = table[["Year", "Age", "Tote"]], table[["Year", "Age", "Leute", "Exposure"]]
    check(mj.read_table(*halves, columns={"deaths": "Tote", "exposure": "Leute"}), 7, 700)
    with pytest.raises(mj.DataError, match="None of the tables has the column 'Folk'"):
        mj.read_table(*halves, columns={"deaths": "Tote", "exposure": "Folk"})


MEAN = (PEOPLE[0, 1:] + PEOPLE[0, :-1]) / 2
KINDS = {
    "january": (DEATHS[0, :-1], MEAN),
    "december": (DEATHS[0, 1:], MEAN),
    "initial": (DEATHS[0], PEOPLE[0] - DEATHS[0] / 2),
    "mid_year": (DEATHS[0], PEOPLE[0]),
    "central": (DEATHS[0], PEOPLE[0]),
}


@pytest.mark.filterwarnings("ignore:Left out 1 year")
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("Population on 1 January", "january"),
        ("pop_jan1", "january"),
        ("Population at start of year", "january"),
        ("Population 31 Dec", "december"),
        ("Bevölkerung am 31.12.", "december"),
        ("Initial exposure", "initial"),
        ("Population at exact age", "initial"),
        ("Mid-year population", "mid_year"),
        ("Person-years", "central"),
    ],
)
def test_head_counts(file, name, kind):
    check(mj.read_table(ONE.rename(columns={"Exposure": name})), *KINDS[kind])
    check(mj.read_table(ONE.rename(columns={"Exposure": "Population"}), exposure_kind=kind), *KINDS[kind])
    wide = [ONE.pivot(index="Age", columns="Year", values=name) for name in ("Deaths", "Exposure")]
    check(mj.read_table(wide[0], file(f"{name}\n{wide[1].to_csv()}")), *KINDS[kind])


@pytest.mark.filterwarnings("ignore:Left out 1 year")
@pytest.mark.parametrize(
    ("form", "kind"),
    [
        ("01/01/{}", "january"),
        ("{}-12-31", "december"),
        ("31 December {}", "december"),
        ("1.7.{}", "mid_year"),
    ],
)
def test_dates_say_when_heads_were_counted(form, kind):
    people = ONE.assign(Year=ONE["Year"].map(form.format)).rename(columns={"Exposure": "Population"})
    for table in (
        people.drop(columns="Deaths"),
        people.pivot(index="Age", columns="Year", values="Population"),
    ):
        check(mj.read_table(ONE.drop(columns="Exposure"), table), *KINDS[kind])


def test_head_counts_by_lexis_triangle_give_the_simulated_force():
    """As in the Kannisto-Thatcher database: lives that reach an exact age, and lives on 1 January."""
    rng, force = np.random.default_rng(0), 0.12
    eighty = rng.uniform(1990, 2003, 400_000)
    death = eighty + rng.exponential(1 / force, len(eighty))
    rows, lived = [], []
    for year, age in ((year, age) for year in YEARS for age in (80, 81, 82)):
        birthday = eighty + age - 80
        start, end = np.maximum(birthday, year), np.minimum(birthday + 1, year + 1)
        lived.append(np.maximum(np.minimum(end, death) - start, 0).sum())
        for triangle in (1, 2):
            alive = (np.floor(birthday) == year + 1 - triangle) & (death > start)
            rows.append(
                (year, age, triangle, year - age + 1 - triangle, alive.sum(), (alive & (death < end)).sum())
            )
    table = pd.DataFrame(rows, columns=["Year", "Age", "Triangle", "Cohort", "Population", "Deaths"])
    for variant in (table, table.drop(columns="Cohort"), table.drop(columns="Triangle")):
        data = mj.read_table(variant)
        # A life's time in its triangle has a variance of about 1/12.
        np.testing.assert_allclose(data["exposure"].values.ravel(), lived, atol=4 * np.sqrt(60_000 / 12))
    assert mj.read_table(table, exposure_kind="central")["exposure"].sum() == table["Population"].sum()


@pytest.mark.parametrize("names", [("F", "M"), ("Deaths W", "Deaths M"), ("Frauen", "Männer")])
def test_sheets_named_for_the_sexes(tmp_path, names):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for sex, name in zip(SEXES, names, strict=True):
            BOTH.loc[sex].to_excel(book, sheet_name=name)  # with each year written once
    data = mj.read_table(tmp_path / "book.xlsx")
    check(data)
    assert data["population"].values.tolist() == ["female", "male"]


def test_a_sheet_for_each_year_with_the_sexes_side_by_side(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for year in YEARS:
            rows = [["National life tables"], ["Males", "", "", "", "Females"], ["age", "mx", "qx", ""] * 2]
            rows += [[age, year / 1e5, 0.02, "", age, year / 2e5, 0.01] for age in AGES]
            pd.DataFrame([(row + [""] * 7)[:7] for row in rows]).to_excel(
                book, sheet_name=str(year), header=False, index=False
            )
    rates = mj.read_table(tmp_path / "book.xlsx")["rate"].sel(age=61)
    np.testing.assert_allclose(rates, np.outer([0.5e-5, 1e-5], YEARS))


def test_a_name_in_two_cases_is_one_population():
    table = ONE.assign(Country=["SWEDEN"] * 4 + ["Sweden"] * 8)
    data = mj.read_table(table, populations=["sweden"])
    assert data["population"].values.tolist() == ["Sweden"]
    halves = [
        pd.concat([ONE.assign(Country=name).drop(columns=other) for name in names])
        for other, names in (("Exposure", ["Sweden", "Norway"]), ("Deaths", ["SWEDEN", "NORWAY", "ICELAND"]))
    ]
    with pytest.warns(mj.DataWarning, match="Left out 'ICELAND'"):
        assert mj.read_table(*halves)["population"].values.tolist() == ["Sweden", "Norway"]
    with pytest.warns(mj.DataWarning, match="kept as two"):
        assert mj.read_table(pd.concat([ONE.assign(Country=name) for name in "aA"])).sizes["population"] == 2


def rows(frame, *header):
    return "\n".join([*header, frame.to_csv(header=False)])


SIDE = BOTH.unstack("Sex").swaplevel(axis=1).sort_index(axis=1)
BY_YEAR = BOTH["Deaths"].unstack(["Sex", "Year"])
FLAGGED = BOTH.assign(a="p", b="").iloc[:, [0, 2, 1, 3]]
TABLES = {
    "sexes above": rows(SIDE, ",,Female,,Male,", "Year,Age,Deaths,Exposure,Deaths,Exposure"),
    "keys above": rows(SIDE, "Year,Age,Female,,Male,", ",,Deaths,Exposure,Deaths,Exposure"),
    "an empty row between": rows(SIDE, ",,Female,,Male,", "", "Year,Age,Deaths,Exposure,Deaths,Exposure"),
    "keys twice": rows(SIDE, "Year,Age,F,F,M,M", "Year,Age,Deaths,Exposure,Deaths,Exposure"),
    "sexes below": rows(
        BOTH.unstack("Sex"), "A title", ",,Deaths,,Population,", "Year,Age,Women,Men,Women,Men"
    ),
    "from pandas": SIDE.to_csv(),
    "one row": rows(SIDE, "year,age,deaths_f,exposure_f,deaths_m,exposure_m"),
    "flags": rows(FLAGGED, "Sex,Year,Age,Deaths,Flag,Exposure,Flag"),
    "unnamed flags": rows(FLAGGED, "Sex,Year,Age,Deaths,,Exposure,"),
    "flags of the same name": rows(FLAGGED, "Sex,Year,Age,Deaths,Deaths,Exposure,Exposure"),
    "flags by sex": rows(
        FLAGGED.unstack("Sex").iloc[:, [0, 2, 4, 6, 1, 3, 5, 7]],
        ",,Female,,,,Male,,,",
        "Year,Age" + ",Deaths,Flag,Exposure,Flag" * 2,
    ),
    "ages last": BOTH.reset_index().iloc[:, [3, 4, 0, 1, 2]].to_csv(index=False),
    "an indicator": BOTH.rename_axis(columns="Measure").stack().rename("Value").to_csv(),
    "PxWeb": rows(
        BOTH.unstack("Year").rename("{} years".format, level="Age"),
        '"Deaths and population by sex, age and year"',
        "",
        '"sex","age",'
        + ",".join(f'"{name} {year}"' for name in ("Deaths", "Mean population") for year in YEARS),
    ),
    "sections": "Year,Age,Deaths,Exposure\n" + "".join(rows(BOTH.loc[sex], f"{sex}s") for sex in SEXES),
    "thousands": BOTH.assign(Exposure=PEOPLE.ravel() / 1000)
    .rename(columns={"Exposure": "Population (thousands)"})
    .to_csv(),
}
WIDE = BOTH["Deaths"].unstack("Year")
WIDE_FLAGS = WIDE.assign(a="p", b="", c="e").iloc[:, [0, 3, 1, 4, 2, 5]]
WIDE_DEATHS = {
    "ages last": WIDE.reset_index().iloc[:, [0, 2, 3, 4, 1]].to_csv(index=False),
    "unnamed ages last": WIDE.reset_index()
    .iloc[:, [0, 2, 3, 4, 1]]
    .rename(columns={"Age": ""})
    .to_csv(index=False),
    "sexes above": rows(BY_YEAR, ",Female,,,Male,,", "Age" + ",2000,2001,2002" * 2),
    "years below": rows(BY_YEAR, "Age,Female,,,Male,,", ",2000,2001,2002" * 2),
    "years above": rows(BY_YEAR.swaplevel(axis=1).sort_index(axis=1), "Age,2000,,2001,,2002,", ",F,M" * 3),
    "from pandas": BY_YEAR.to_csv(),
    "flags": rows(WIDE_FLAGS, "Sex,Age,2000,,2001,,2002,"),
    "named flags": rows(WIDE_FLAGS, "Sex,Age,2000,2000 flag,2001,2001 flag,2002,2002 flag"),
    "flags of the same name": rows(WIDE_FLAGS, "Sex,Age,2000,2000,2001,2001,2002,2002"),
    "ages across": BOTH["Deaths"].unstack("Age").to_csv(),
    "ages and sexes across": rows(
        BOTH["Deaths"].unstack(["Sex", "Age"]), ",Female,,,,Male,,,", "Year" + ",60,61,62,63" * 2
    ),
}


@pytest.mark.parametrize("layout", TABLES)
def test_layouts_of_both_counts(file, layout):
    check(mj.read_table(file(TABLES[layout])))


@pytest.mark.parametrize("layout", WIDE_DEATHS)
def test_wide_layouts(file, layout):
    check(mj.read_table(file(WIDE_DEATHS[layout]), BOTH[["Exposure"]]))


def test_frames_with_several_levels_of_columns():
    check(mj.read_table(SIDE))
    check(mj.read_table(BY_YEAR, BOTH["Exposure"].unstack(["Year", "Sex"])))


def test_one_population_is_not_shared_between_the_sexes():
    for how in ({}, {"sex": ["female", "male"]}):
        with pytest.raises(mj.DataError, match="'total' if it counts both"):
            mj.read_table(BOTH[["Deaths"]], ONE.drop(columns="Deaths"), **how)
    check(
        mj.read_table(BOTH[["Deaths"]], ONE.drop(columns="Deaths"), sex="total"),
        DEATHS.sum(axis=0),
        PEOPLE[0],
    )


def test_a_group_that_lacks_a_column_is_left_out(file):
    table = rows(
        SIDE.iloc[:, [0, 1, 2, 3, 0]],
        ",,Female,,Male,,Total",
        "Year,Age" + ",Deaths,Exposure" * 2 + ",Deaths",
    )
    with pytest.warns(mj.DataWarning, match="left out 'total'"):
        check(mj.read_table(file(table)))


def test_sexes_as_codes():
    table = BOTH.reset_index().assign(Sex=np.repeat([2, 1], 12))
    with pytest.raises(mj.DataError, match=r"where=\{'Sex': '2'\}.*sex="):
        mj.read_table(table)
    check(mj.read_table(table, where={"Sex": 1}, sex="male"), DEATHS[1], PEOPLE[1])


def test_subtotals_and_different_groups_of_ages():
    deaths = pd.DataFrame(
        {"Year": 2020, "Age": ["0", "1", "2", "3", "4+", "0-1", "2+"], "Deaths": [1, 2, 3, 4, 5, 3, 12]}
    )
    people = pd.DataFrame({"Year": 2020, "Age": ["0-1", "2", "3+"], "Exposure": [100, 200, 300]})
    data = mj.read_table(deaths, people)
    check(data, [[3, 3, 9]], [[100, 200, 300]])
    assert data["age_width"].values.tolist() == [2, 1, np.inf]
    bare = people.assign(Age=["0-1", "2", "3"])  # which may or may not be open
    with pytest.raises(mj.DataError, match=r"different ages.*ages=\(0, 2\)"):
        mj.read_table(deaths, bare)
    check(mj.read_table(deaths, bare, ages=(0, 2)), [[3, 3]], [[100, 200]])


@pytest.mark.parametrize("names", [["data.csv"], ["deaths.csv"], ["13100837.csv", "13100837_MetaData.csv"]])
def test_a_zip_of_one_table(tmp_path, names):
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for name in names:
            archive.writestr(name, BOTH.to_csv() if name == names[0] else "Cube Title")
    check(mj.read_table(tmp_path / "download.zip"))


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    BOTH.reset_index().astype({"Sex": "category", "Year": "float32"}).to_stata(
        tmp_path / "a.dta", version=version
    )
    check(mj.read_table(tmp_path / "a.dta"))
    (tmp_path / "b.dta").write_bytes((tmp_path / "a.dta").read_bytes()[:200])
    with pytest.raises(mj.DataError, match="as a Stata file"):
        mj.read_table(tmp_path / "b.dta")


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    BOTH.to_parquet(tmp_path / "a.parquet")
    xr.testing.assert_equal(mj.read_table(tmp_path / "a.parquet"), mj.read_table(BOTH))


def test_the_command_line_says_what_it_converted(file):
    path = file(ONE.rename(columns={"Exposure": "Population"}).to_csv())
    assert "say so with --exposure-kind" in CliRunner().invoke(main, ["describe", str(path)]).output
    shown = CliRunner().invoke(main, ["describe", str(path), "--exposure-kind", "january"]).output
    assert "2000-2001" in shown and "mean of the counts on 1 January" in shown
    path = file(LIFE.pivot(index="Age", columns="Year", values="qx").to_csv())
    assert "-ln(1 - q)" in CliRunner().invoke(main, ["describe", str(path), "--holds", "q"]).output


@pytest.mark.parametrize(("q", "final_age"), [([0.4, 0.5, 1], 62), ([0.4, 1, 1], 61), ([1, np.nan, 0.5], 60)])
def test_where_a_table_of_q_ends(q, final_age):
    data = mj.read_table(pd.DataFrame({"age": [60, 61, 62], "qx": q}), year=2020)
    assert data["final_age"] == final_age and data["rate_kind"] == "force"
    assert mj.combine({"a": data, "b": data.drop_vars("final_age")})["final_age"][0] == final_age
