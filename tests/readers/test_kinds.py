"""A few invented lines for each kind of file that is easy to misread."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr

import mortjax as mj

pytestmark = pytest.mark.lowest

COUNTS = [["year", "age", "deaths", "exposure"], [2018, 60, 80, 10000], [2018, 61, 90, 9900]]
COUNTS += [[2019, 60, 78, 10100], [2019, 61, 88, 9950]]
FRAME = pd.DataFrame(COUNTS[1:], columns=COUNTS[0])


def cell(data, **at):
    return data.sel(at).to_array().values.tolist()


def quietly(*files, **how):
    with warnings.catch_warnings():
        warnings.simplefilter("error", mj.DataWarning)
        return mj.read_table(*files, **how)


def rates(scale=1.0, header=("age", "mx")):
    return [list(header), *([60 + i, scale * (8 + i) / 1000, *[20] * (len(header) - 2)] for i in range(3))]


# By year of birth

GENERATIONS = """x,lx1930,lx1931,lx1932,lx1933
63,0,0,0,100000
64,0,0,100000,99100
65,0,100000,99000,98150
66,100000,98900,97950,97150
67,98700,97700,96800,96050
"""
BORN = pd.DataFrame({1950: [0.01, 0.02], 1951: [0.009, 0.019]}, pd.Index([60, 61], name="Age"))


def test_a_generational_table_is_known_by_its_triangle(write):
    for table in (GENERATIONS, re.sub(r",0(?=,)", ",", GENERATIONS), re.sub(r",\w+\n", "\n", GENERATIONS)):
        with pytest.raises(mj.DataError, match="by year of birth: its numbers stop along a diagonal"):
            mj.read_table(write(table))
    data = mj.read_table(write(GENERATIONS), layout={"born": "1:1"})
    assert data["year"].values.tolist() == [1996, 1997, 1998, 1999]
    assert cell(data, year=1996, age=66) == pytest.approx([np.log(100000 / 98700)])
    assert cell(data, year=1998, age=65) == pytest.approx([np.log(98150 / 97150)])


def generations(first=0, last=9999, cohorts=5):
    """Rates by age and year of birth, with zeros outside the calendar years from ``first`` to ``last``."""
    ages, born = np.arange(60, 72)[:, None], np.arange(1940, 1940 + cohorts)
    values = np.where((ages + born >= first) & (ages + born <= last), (ages - 50) / 1000, 0)
    return pd.DataFrame(values, pd.Index(ages.ravel(), name="Age"), born)


@pytest.mark.parametrize("holds", ["rate", "q"])
@pytest.mark.parametrize(("first", "last"), [(2004, 2015), (2000, 2011), (2004, 2011)])
def test_zeros_that_pad_a_generational_table_are_no_rates(holds, first, last):
    table = generations(first, last)
    table = table if holds == "rate" else 1 - np.exp(-table)
    with pytest.raises(mj.DataError, match="by year of birth: its numbers stop along a diagonal") as refusal:
        mj.read_table(table, holds=holds)
    data = mj.read_table(table, holds=holds, layout=re.search(r"'(\{born.*?)'", str(refusal.value))[1])
    assert data["year"].values.tolist() == list(range(first, last + 1))
    np.testing.assert_allclose(data["rate"].min("year"), (data["age"] - 50) / 1000)


def test_a_short_triangle_of_blanks_at_the_last_ages():
    with pytest.raises(mj.DataError, match="diagonal"):
        mj.read_table(generations(last=2011).replace(0, np.nan), holds="rate")


def test_zeros_that_pad_survivors_do_not_end_the_table():
    alive = (1e5 * np.exp(-generations().cumsum())).where(generations(last=2011) > 0, 0)
    data = mj.read_table(alive, holds="survivors", layout={"born": "1:1"})
    assert "final_age" not in data.coords
    assert cell(data, year=2010, age=66) == pytest.approx([0.017])


def test_counts_that_are_padded_with_zeros():
    long = generations(last=2011, cohorts=12)
    long.loc[71, 1940] = long.loc[62, 1941] = 0  # true zeros do not hide a long diagonal
    for table in (generations(2004), long):
        counts = (table * 1000).round(), table * 0 + 1000
        with pytest.raises(mj.DataError, match=r"diagonal.*zeros or blanks beyond it") as refusal:
            mj.read_table(*counts)
        data = mj.read_table(*counts, layout=re.search(r"layout='(.*?)'", str(refusal.value))[1])
        assert cell(data, year=1944, age=60) == [10, 1000]


def test_the_zeros_of_small_populations_are_no_padding():
    few, places = np.ceil(generations(2004) * 100 - 0.5), [generations(2004), generations(), generations()]
    np.testing.assert_array_equal(quietly(few, few * 0 + 100)["deaths"].T, few)
    data = quietly(pd.concat(places, keys=[*"ABC"], names=["Region"]), holds="rate")
    np.testing.assert_array_equal(data["rate"].sel(population="A").T, places[0])


@pytest.mark.parametrize(
    "table",
    [
        "Probability of dying by age and year of birth\n" + BORN.to_csv(),
        "Generational mortality table, qx\n" + BORN.to_csv(),
        "Cohort life table, qx\n" + BORN.to_csv(),
        "Generationensterbetafel: Sterbewahrscheinlichkeit\n" + BORN.to_csv(),
        "qx\n" + BORN.rename_axis("Year of birth").to_csv(),
        BORN.rename_axis(columns="Cohort").stack().rename("qx").to_csv(),
        "qx\n" + BORN.T.rename_axis("Birth year").to_csv(),
        "Cohort mortality rates (qx)\n" + BORN.to_csv(),
        "Sterftekansen naar geboortejaar\n" + BORN.to_csv(),
        "Probabilità di morte per generazione\n" + BORN.to_csv(),
        "Table générationnelle, qx\n" + BORN.to_csv(),
        "qx\n" + BORN.add_prefix("Born ").to_csv(),
        {f"Cohort {year}": [["age", "qx"], *BORN[year].items()] for year in BORN},
    ],
)
def test_a_generational_table_is_known_by_its_words(write, table):
    with pytest.raises(mj.DataError, match="cohort data, by year of birth") as refusal:
        mj.read_table(write(table))
    data = mj.read_table(write(table), layout=re.search(r"layout='(\{born.*?)'", str(refusal.value))[1])
    expected = [[0.01, np.nan], [0.009, 0.02], [np.nan, 0.019]]
    np.testing.assert_allclose(1 - np.exp(-data["rate"].sel(year=[2010, 2011, 2012])), expected)


def test_a_sheets_name_outranks_a_title_that_speaks_of_both_kinds(write):
    rows = [["From the period and cohort life tables"], ["age", 1981, 1982], [60, 0.02, 0.01]]
    path = write({"males period qx": rows, "males cohort qx": rows})
    with pytest.raises(mj.DataError, match=r"\[males cohort qx\] seems to hold cohort data"):
        mj.read_table(path)
    assert quietly(path, sheet="*period*")["rate"].values.ravel() == pytest.approx(-np.log([0.98, 0.99]))


@pytest.mark.parametrize(
    ("title", "name", "said"),
    [
        ("Cohort deaths and exposures\n", "table.csv", "read as calendar years"),
        ("", "cohort_2020.csv", "read as calendar years"),
        ("By age nearest birthday\n", "table.csv", "not shifted"),
    ],
)
def test_words_that_only_raise_a_doubt_are_warned_of(write, title, name, said):
    with pytest.warns(mj.DataWarning, match=said):
        data = mj.read_table(write(title + FRAME.to_csv(index=False), name))
    assert cell(data, year=2019, age=61) == [88, 9950]


def test_a_column_of_years_of_birth_beside_calendar_years_raises_no_doubt():
    table = FRAME.assign(cohort=FRAME["year"] - FRAME["age"])[["cohort", *FRAME]]
    assert cell(quietly(table), year=2019, age=61) == [88, 9950]


@pytest.mark.parametrize(
    "people",
    [
        "region,sex,age reached in the year,2018,2019\nN,m,60,900,950\nN,m,61,800,850",
        "region,code,sex,age (31 December),2018,2019\nN,x,m,60,900,950\nN,x,m,61,800,850",
        "age,contents,2018,2019\n60,Mean population (by year of birth),900,950",
        "region,sex,age,Population by year of birth 2018,Population by year of birth 2019\nN,m,60,900,950",
    ],
)
def test_any_column_or_label_may_say_that_ages_are_those_reached(write, people):
    with pytest.raises(mj.DataError, match="age reached in the year"):
        mj.read_table(FRAME.drop(columns="exposure"), write(people))


def test_counts_by_age_and_year_of_birth_cannot_be_converted():
    with pytest.raises(mj.DataError, match="fall in two calendar years"):
        mj.read_table(FRAME, layout={"born": "B:B"})


@pytest.mark.parametrize(
    "title", ["Âge atteint dans l'année", "By age (at the end of the year)", "Nach erreichtem Alter"]
)
def test_ages_reached_in_the_year(write, title):
    path = write(f"Quotients de mortalité pour 100 000\n{title}\nAnnée,0 an,1 an\n2018,310,61\n2019,305,58\n")
    with pytest.raises(mj.DataError, match="age reached in the year"):
        mj.read_table(path, holds="q")


def test_a_footnote_on_the_age_reached_is_warned_of(write):
    with pytest.warns(mj.DataWarning, match="footnote speaks of 'age atteint dans l annee'"):
        mj.read_table(write(FRAME.to_csv(index=False) + "Note : âge atteint dans l'année"))


SCB = '"{}"\n\n"age","sex","2018","2019"\n"0 years","men",{}\n"1 year","men",{}\n'


def test_a_mean_population_by_year_of_birth(write):
    deaths = write(SCB.format("Deaths by age, sex and year", "120,110", "12,10"), "a.csv")
    people = SCB.format(
        "Mean population (by year of birth) by age, sex and year", "25000,25100", "50200,50100"
    )
    with pytest.raises(mj.DataError, match=r"b\.csv counts by year of birth"):
        mj.read_table(deaths, write(people, "b.csv"))


@pytest.mark.filterwarnings("ignore:Left out 1 year")
@pytest.mark.parametrize(("day", "shift"), [("1 January", 1), ("31 December", 0)])
def test_head_counts_by_year_of_birth_are_converted_exactly(day, shift):
    people = FRAME.drop(columns="deaths").rename(columns={"exposure": f"Population on {day}"})
    born = people.assign(age=people["year"] - people["age"] - shift).rename(columns={"age": "Year of birth"})
    deaths = FRAME.drop(columns="exposure")
    xr.testing.assert_equal(mj.read_table(deaths, born), mj.read_table(deaths, people))


# Numbers that are not what they seem


def test_a_flag_marks_the_open_age(write):
    data = quietly(
        write("Year,Age,OpenInterval,Deaths,Exposure\n2019,89,FALSE,115,850\n2019,90,TRUE,700,3000")
    )
    assert data["age_width"].values.tolist() == [1, np.inf]
    assert mj.life_expectancy(data["deaths"] / data["exposure"], 90).item() == pytest.approx(3000 / 700)


def test_a_flag_marks_the_open_age_beside_a_column_for_each_sex(write):
    text = "Year,Age,Female,Male,OpenInterval\n2019,89,0.1,0.2,FALSE\n2019,90,0.3,0.4,TRUE"
    assert quietly(write(text), holds="rate")["age_width"].values.tolist() == [1, np.inf]


@pytest.mark.parametrize(
    ("name", "spans", "width"),
    [
        ("AgeInt", [5, 5, -1], np.inf),
        ("age_to", [84, 89, ""], np.inf),
        ("AgeEnd", [84, 89, 999], np.inf),
        ("n", [5, 5, "NA"], np.inf),
        ("AgeInt", [5, 5, 5], 5),
        ("age_to", [84, "", 94], 5),
        ("n", [90, 120, 160], 5),
    ],
)
def test_a_column_of_widths_or_last_ages_marks_the_open_age(write, name, spans, width):
    path = write(
        pd.DataFrame({"year": 2019, "age": [80, 85, 90], name: spans, "mx": 0.2}).to_csv(index=False)
    )
    data = quietly(path)
    assert data["age_width"].values.tolist() == [5, 5, width]
    xr.testing.assert_equal(quietly(path, layout=data.attrs["layout"]), data)


OLDEST = {
    "ages down": "mx\nAge,2019\n75,0.1\n80,0.2\n{},0.3\nTotal,0.15",
    "ages across": "mx\nYear,75-79,80-84,{},Total\n2019,0.1,0.2,0.3,0.15",
    "long": "Year,Age,mx\n2019,75,0.1\n2019,80,0.2\n2019,{},0.3",
}


@pytest.mark.parametrize("form", OLDEST)
@pytest.mark.parametrize("label", ["and over", "Older", "und älter"])
def test_an_open_group_without_a_number_follows_the_last_age(write, form, label):
    with pytest.warns(mj.DataWarning, match=rf"{label} is taken to be 85\+"):
        data = mj.read_table(write(OLDEST[form].format(label)))
    assert data["age_width"].values.tolist() == [5, 5, np.inf]
    assert cell(data, year=2019, age=85) == [0.3]


@pytest.mark.parametrize(("form", "place"), [("ages down", "line 5"), ("ages across", "D:D")])
def test_numbers_after_the_last_age_are_not_dropped_in_silence(write, form, place):
    with pytest.warns(mj.DataWarning, match=f"left out the numbers in {place}"):
        mj.read_table(write(OLDEST[form].format("ja vanemad")))
    assert quietly(write(OLDEST[form].format("Insgesamt")))["rate"].values.tolist() == [[0.1, 0.2]]


def test_wonder_hides_small_counts_only_from_1989(write):
    rows = [
        f"\t{year}\t{year}\t{age} years\t{deaths}\t35000"
        for year in range(1986, 1992)
        for age, deaths in (("1-4", 14), ("5-9", 7), ("10-14", 12), ("15-19", 25))
        if deaths > 9 or year < 1989
    ]
    footer = ["---", "Query Parameters:", "Show Zero Values: False", "Show Suppressed: False"]
    text = "\n".join(["Notes\tYear\tYear Code\tAge Group\tDeaths\tPopulation", *rows, *footer])
    with pytest.warns(mj.DataWarning, match="3 absent row.* 0 to 9 deaths"):
        hidden = mj.read_table(write(text))["deaths"].sel(age=5, year=slice(1989, None))
    assert abs(hidden - 7).max() < 1.5


def eurostat(years, *values):
    rows = [f"A,NR,T,Y{60 + i},DE\t" + "\t".join(x.split(",")) for i, x in enumerate(values)]
    return "\n".join(["freq,unit,sex,age,geo\\TIME_PERIOD\t" + "\t".join(map(str, years)), *rows])


@pytest.mark.parametrize("as_sdmx", [False, True])
def test_counts_are_not_averaged_across_a_break(write, as_sdmx):
    deaths = write(eurostat(range(1989, 1992), "80,80,100", "40,40,50"), "demo_magec.tsv")
    people = eurostat(range(1989, 1993), "8000,8000,10000 b,10000", "4000,4000,5000 bp,5000")
    if as_sdmx:
        people = "freq,unit,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n" + "".join(
            f"A,NR,T,Y{age},DE,{year},{count * (4 + (year > 1990))},{'b' * (year == 1991)}\n"
            for age, count in ((60, 2000), (61, 1000))
            for year in range(1989, 1993)
        )
    with pytest.warns(mj.DataWarning, match="DE has a break in '1991'"):
        data = mj.read_table(deaths, write(people, "demo_pjan.tsv"))
    np.testing.assert_allclose(data["deaths"] / data["exposure"], 0.01)
    quietly(deaths, write(people, "demo_pjan.tsv"), years=(1991, 1991))


def test_a_jump_in_all_head_counts_is_warned_of():
    index = pd.MultiIndex.from_product([[1989, 1990, 1991], range(60, 80)], names=["year", "age"])
    table = pd.DataFrame({"deaths": 80, "population": np.repeat([8000, 8000, 10_000], 20)}, index)
    with pytest.warns(mj.DataWarning, match="Left out|change by over 10% in '1990'") as caught:
        mj.read_table(table, exposure_kind="january")
    assert len(caught) == 2


def test_eurostats_newer_flags(write):
    deaths = write(eurostat([1991, 1992], "100 i,100 ip", ": m,100 ", ": @C,90 "), "demo_magec.tsv")
    data = mj.read_table(deaths, write(eurostat(range(1991, 1994), *["9000,9000,9000"] * 3), "b.tsv"))
    np.testing.assert_array_equal(data["deaths"], [[100, np.nan, np.nan], [100, 100, 90]])


def test_values_overrule_a_files_name(write):
    path = write("Alter,2018,2019\n60,0.0081,0.0079\n61,0.0090,0.0088\n", "Land_Population_Observed.csv")
    with pytest.raises(mj.DataError, match=r"none is above 1.*holds='q'"):
        mj.read_table(path)
    assert cell(mj.read_table(path, holds="q"), year=2019, age=60) == pytest.approx([0.0079314], rel=1e-5)


# Workbooks


def test_sheets_of_contents_and_prose_are_passed_over(write):
    sheets = {
        "Contents": [["Life tables"], ["2018-2020", "2015-2017"], ["2012-2014", "2009-2011"]],
        "Método": [["Cada fila da una edad, cada hoja un periodo, y para cada edad, la tasa mx y el año"]],
        "Empty": [],
    }
    sheets |= {"2012-2014": rates(1.1), "2015-2017": rates(), "2018-2020": rates(0.9)}
    data = quietly(write(sheets))
    assert (data["year"].values.tolist(), data["year_width"][0]) == ([2012, 2015, 2018], 3)
    np.testing.assert_allclose(data["rate"].sel(age=61), [0.0099, 0.009, 0.0081])
    assert 'sheets = "????-????"' in data.attrs["layout"]
    assert quietly(write(sheets), sheet="201[58]*")["year"].values.tolist() == [2015, 2018]


def test_sheets_whose_columns_and_last_ages_differ(write):
    data = quietly(
        write({"2010-2015": rates(1, ("Edad", "mx")), "2015-2020": rates(1, ("Edad", "mx", "ex"))})
    )
    assert (data["year"].values.tolist(), data["year_width"][0]) == ([2010, 2015], 5)
    np.testing.assert_allclose(data["rate"].sel(age=61), 0.009)
    with pytest.warns(mj.DataWarning, match=r"some years end in '62\+'|no row for 2 "):
        data = mj.read_table(write({"2018": [*rates()[:3], ["62+", 0.2]], "2019": [*rates(), ["63+", 0.3]]}))
    np.testing.assert_allclose(data["rate"].sel(age=[62, 63]), [[np.nan, np.nan], [0.01, 0.3]])


def test_a_sheet_of_a_series_that_cannot_be_read_is_not_passed_over(write):
    with pytest.raises(mj.DataError, match=r"no header in .*\[2020\]"):
        mj.read_table(write({"2018": rates(), "2019": rates(), "2020": rates(1, ("a", "b"))}))


def test_the_years_of_sheets_may_be_in_their_titles_or_columns(write):
    titled = {f"Table {i}": [[f"Life table {2018 + i}, published 2024"], *rates(1 + i)] for i in range(2)}
    dated = {
        str(2018 + i): [["year", *rates()[0]], *([2018 + i, *x] for x in rates(1 + i)[1:])] for i in range(2)
    }
    for sheets in (titled, dated):
        assert quietly(write(sheets))["rate"].sel(age=61).to_series().to_dict() == {2018: 0.009, 2019: 0.018}


def test_rolling_periods_of_rates(write):
    path = write({f"{year}-{year + 2}": rates(year - 2010) for year in range(2014, 2019)})
    with pytest.warns(mj.DataWarning, match="overlap.*up to 2018-2020.*year_width = 1"):
        assert mj.read_table(path)["rate"].sel(age=60).to_series().to_dict() == {2015: 0.04, 2018: 0.064}
    middles = quietly(path, layout="{year_width = 1}")["rate"].sel(age=60)
    assert middles.to_series().to_dict() == pytest.approx(
        {x + 1: (x - 2010) * 0.008 for x in range(2014, 2019)}
    )


def test_a_deep_header(write):
    names = ["Sterbe-\nwahr-\nscheinlichkeit", "Über-\nlebende", "Stationäre Bevölkerung", ""]
    rows = [
        ["Sterbetafel"],
        [],
        ["Genaues Alter in Jahren", "Männer", "", "", "", "Frauen", "", "", "", "Genaues Alter in Jahren"],
        ["", *names * 2],
        ["", *["", "", "im Intervall", "ab x"] * 2],
        ["x", *["qx", "lx", "Lx", "Tx"] * 2, "x"],
        [],
        [0, 0.004, 100000, 99650, 7900000, 0.003, 100000, 99740, 8400000, 0],
        [1, 0.0003, 99600, 99585, 7800350, 0.0002, 99700, 99690, 8300260, 1],
    ]
    for kept in (rows, rows[:5] + rows[6:]):
        data = quietly(write({"2018": kept, "2019": kept}))
        assert (data["sex"].values.tolist(), data["year"].values.tolist()) == (
            ["female", "male"],
            [2018, 2019],
        )
        np.testing.assert_allclose(data["rate"].sel(age=1).T, [[0.00020002, 0.00030005]] * 2, rtol=2e-5)


SIDES = [[60, 0.011, 0.0109, "", 0.008, 0.0079], [61, 0.012, 0.0119, "", 0.009, 0.0089]]
SYMBOLS = ["x", "mx", "qx", "", "mx", "qx"]


@pytest.mark.parametrize(
    "rows",
    [
        [["Age", "", "Males", "", "", "Females"], SYMBOLS, *SIDES],
        [["", "Männliches Geschlecht", "", "", "Weibliches Geschlecht"], SYMBOLS, *SIDES],
        [
            ["", "Males", "", "", "Females"],
            ["x", *["mx", "ex", ""] * 2],
            ["", *["rate", "years", ""] * 2],
            *SIDES,
        ],
        [
            ["Life table 2019, men"],
            SYMBOLS[:3],
            *SIDES,
            ["Life table 2019, women"],
            SYMBOLS[:3],
            [60, 0.008],
            [61, 0.009],
        ],
    ],
    ids=["centred", "inflected", "with units", "one above the other"],
)
def test_a_table_for_each_sex_in_one_sheet(write, rows):
    np.testing.assert_allclose(quietly(write({"2019": rows}))["rate"][:, 0], [[0.008, 0.009], [0.011, 0.012]])


def test_a_named_column_that_each_sex_has(write):
    rows = [["", "F", "M"], ["Age", "Basis", "Basis"], [60, 0.008, 0.011]]
    assert quietly(write({"2019": rows}), columns={"rate": "Basis"})["rate"].values.ravel().tolist() == [
        0.008,
        0.011,
    ]
    with pytest.warns(mj.DataWarning, match="only the first is read"):
        mj.read_table(write({"2019": rows[1:]}), columns={"rate": "Basis"})


def test_q_whose_unit_is_called_a_rate(write):
    rows = [["", "Males", "", "Females"], ["Age", *["qx", "ex"] * 2], ["", *["rate", "years"] * 2]]
    data = quietly(write({"2019": [*rows, [90, 0.2, 4, 0.15, 5], [91, 0.22, 3.7, 0.17, 4.6]]}))
    np.testing.assert_allclose(data["rate"].sel(year=2019, age=90), -np.log([0.85, 0.8]))


def test_strict_open_xml(write_edited):
    moved = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
    path = write_edited(COUNTS, lambda xml: re.sub(moved, rb"purl.oclc.org/ooxml/\1", xml))
    assert cell(quietly(path), year=2019, age=61) == [88, 9950]


def test_open_document(write_ods):
    assert cell(quietly(write_ods(COUNTS)), year=2019, age=61) == [88, 9950]


# Gaps


def test_a_mistyped_heading_is_not_passed_over_in_silence(write):
    with pytest.warns(mj.DataWarning, match="left out the numbers in B:B"):
        mj.read_table(write("Age,y.18,2019,2020\n60,0.01,0.02,0.03\n61,0.02,0.03,0.04\n"), holds="rate")


def test_periods_with_gaps_between_them():
    table = FRAME.assign(year=["1950-1955"] * 2 + ["2005-2010"] * 2)
    with pytest.warns(mj.DataWarning, match="taken to be 5 years long|lacks 10 year"):
        data = mj.read_table(table)
        one = mj.read_table(table, where={"year": "2005-2010"})
    assert data.dropna("year")["year"].values.tolist() == [1950, 2005]
    assert cell(data, year=2005, age=60) == [78, 10100]
    assert {*data["year_width"].values, one["year_width"].item()} == {5}
    assert quietly(table[2:], layout={"year_width": 6})["year_width"].item() == 6
    assert quietly(table[2:].drop(columns="year"), year="2005-2010")["year_width"].item() == 6


@pytest.mark.parametrize("absent", [["1-4", "5-9"], ["<1"], ["10-14"]])
def test_a_region_that_lacks_some_ages(absent):
    keys = [["North", "South"], [2018, 2019], ["<1", "1-4", "5-9", "10-14"]]
    table = pd.DataFrame({"deaths": range(10, 26), "exposure": 2e4}, pd.MultiIndex.from_product(keys))
    table = table.rename_axis(["region", "year", "age"]).reset_index()
    lacking = (table["region"] == "South") & table["age"].isin(absent)
    with pytest.warns(mj.DataWarning, match="left out for having few deaths, the rates are too high"):
        data = mj.read_table(table[~lacking])
    np.testing.assert_array_equal(data["deaths"].values.ravel(), table["deaths"].mask(lacking))


# Other spellings


def test_quoted_labels_between_spaces(write):
    people = '"Population by age, sex and year"\n\n"age" "sex" "2018" "2019"\n'
    people += '"0 years" "men" 50200 50400\n"1 year" "men" 50300 50500\n'
    deaths = write(SCB.format("Deaths by age, sex and year", "120,110", "12,10"), "a.csv")
    with pytest.warns(mj.DataWarning, match="Left out 1 year"):
        data = mj.read_table(deaths, write(people, "b.csv"), exposure_kind="december")
    assert cell(data, year=2019, age=0) == [110, 50300]


def test_years_with_a_prefix(write):
    files = [
        write(FRAME.pivot(index="age", columns="year", values=name).add_prefix(prefix).to_csv(), file)
        for name, prefix, file in (("deaths", "d", "a_deaths.csv"), ("exposure", "p", "a_pop.csv"))
    ]
    assert cell(quietly(*files), year=2019, age=61) == cell(quietly(files), year=2019, age=61) == [88, 9950]


def test_a_matrix_with_unnamed_years_down_and_ages_across():
    matrix = pd.DataFrame(np.arange(1, 13).reshape(2, 6) / 1000, [2018, 2019], range(60, 66))
    np.testing.assert_array_equal(quietly(matrix, holds="rate")["rate"], matrix)


def test_r_files_are_paired(tmp_path):
    table = FRAME.astype(float).rename(columns={"exposure": "pop"})
    halves = {"mydeaths": table.drop(columns="pop"), "mypop": table.drop(columns="deaths")}
    for name, half in halves.items():
        rdata.write_rda(tmp_path / f"{name}.rda", {name: half})
    rdata.write_rda(tmp_path / "both.rda", halves)
    files = [tmp_path / f"{name}.rda" for name in halves]
    for data in (quietly(*files), quietly(files), quietly(tmp_path / "both.rda")):
        assert cell(data, year=2019, age=61) == [88, 9950]
    rdata.write_rda(tmp_path / "two.rda", {"north": table, "south": table})
    assert quietly(tmp_path / "two.rda")["population"].values.tolist() == ["north", "south"]


def test_destatis_flat_files_with_their_label_columns(write):
    def flat(time, years, measure, values):
        keys = ";".join(
            f"{i}_{x}_{y}" for i in (1, 2) for x in ("Merkmal", "Auspraegung") for y in ("Code", "Label")
        )
        return f"Statistik_Code;Zeit_Code;Zeit_Label;Zeit;{keys};{measure}\n" + "".join(
            f"12613;T;{time};{year};DINSG;Deutschland insgesamt;DG;Deutschland;ALT013;Altersjahre;ALT0{age};"
            f"{age}-Jährige;{value}\n"
            for year, row in zip(years, values, strict=True)
            for age, value in zip((60, 61), row, strict=True)
        )

    deaths = write(flat("Jahr", [2019], "BEV002__Gestorbene__Anzahl", [[80, 88]]), "a.csv")
    days = ["31.12.2018", "31.12.2019"]
    people = flat("Stichtag", days, "BEVSTD__Bevoelkerungsstand__Anzahl", [[9000, 9900], [9100, 10000]])
    screen = "Tabelle: 12411-0005\nBevölkerung;;\nDeutschland;;\n;31.12.2018;31.12.2019\n"
    for text in (people, screen + "60-Jährige;9000;9100\n61-Jährige;9900;10000\n"):
        assert cell(quietly([deaths, write(text, "b.csv")]), year=2019, age=61) == [88, 9950]


def test_danish_probabilities_per_100_000(write):
    data = quietly(
        write("Dødshyppighed (pr. 100.000)\nAlder;2016:2017;2018:2019\n0 år;380;350\n1 år;20;18\n"), holds="q"
    )
    assert cell(data, year=2018, age=0) == pytest.approx([-np.log(1 - 0.0035)])


def test_korean_labels(write):
    text = "연령별,2012,2012\n연령별,생존자(남자),생존자(여자)\n75,69000,86000\n80,53000,76000\n85이상,34000,59000\n"
    data = quietly(write(text), holds="survivors")
    assert data["age_width"].values.tolist() == [5, 5, np.inf]
    assert cell(data, population="male", year=2012, age=75) == pytest.approx([np.log(69 / 53) / 5])


@pytest.mark.filterwarnings("ignore::mortjax.errors.DataWarning")
@pytest.mark.parametrize(
    ("files", "how", "at", "expected"),
    [
        ("generations_lx.csv", {"layout": {"born": "1:1"}}, (1996, 66), [0.013085]),
        ("contents_sheet.xlsx", {}, (2018, 61), [0.0081]),
        ("method_sheet.xlsx", {}, (2019, 61), [0.0081]),
        ("sheets_differ.xlsx", {}, (2015, 61), [0.009]),
        ("deep_header.xlsx", {"sex": "male"}, (2019, 1), [0.00030005]),
        ("strict.xlsx", {}, (2019, 61), [88, 9950]),
        ("table.ods", {}, (2019, 61), [88, 9950]),
        ("periods_apart.csv", {}, (2005, 0), [600, 30000]),
        ("scb_deaths.csv scb_population_spaces.csv", {"exposure_kind": "december"}, (2019, 0), [110, 50300]),
        ("prefixed_deaths.csv prefixed_pop.csv", {}, (2019, 61), [88, 9950]),
        ("mydeaths.rda mypop.rda", {}, (2019, 61), [88, 9950]),
        ("Land_Population_Observed.csv", {"holds": "q"}, (2019, 60), [0.0079314]),
        ("destatis_flat_deaths.csv destatis_flat_population.csv", {}, (2019, 61), [88, 9950]),
        ("eurostat_demo_magec_break.tsv eurostat_demo_pjan_break.tsv", {}, (1990, 61), [80, 8000]),
        ("eurostat_demo_magec_flags.tsv eurostat_demo_pjan_break.tsv", {}, (1991, 60), [100, 10000]),
        ("korean_survivors.csv", {"holds": "survivors", "sex": "male"}, (2012, 75), [0.052763]),
    ],
)
def test_specimens(formats_dir, files, how, at, expected):
    paths = [formats_dir / "small" / name for name in files.split()]
    for data in (mj.read_table(*paths, **how), mj.read_table(paths, **how)):
        assert cell(data, year=at[0], age=at[1]) == pytest.approx(expected, rel=5e-5)
        xr.testing.assert_equal(mj.read_table(paths, sex=how.get("sex"), layout=data.attrs["layout"]), data)


@pytest.mark.parametrize(
    ("files", "how"),
    [("age_reached_q.csv", {"holds": "q"}), ("scb_deaths.csv scb_mean_population_by_birth_year.csv", {})],
)
def test_specimens_by_the_age_reached(formats_dir, files, how):
    with pytest.raises(mj.DataError, match="age reached in the year"):
        mj.read_table(*(formats_dir / "small" / name for name in files.split()), **how)


@pytest.mark.parametrize(
    ("name", "no", "yes", "width"),
    [("Open age interval", 0, 1, np.inf), ("is_open_ended", "", "+", np.inf), ("open", 12, 10, 1)],
)
def test_other_spellings_of_the_open_flag(name, no, yes, width):
    assert quietly(FRAME.assign(**{name: [no, yes] * 2}))["age_width"].values.tolist() == [1, width]


@pytest.mark.parametrize(
    "table",
    [
        "Death rates x 1000\nage,2018,2019\n30,0.8,0.7\n31,0.9,0.8",
        "Death rates, per cent\nage,2018,2019\n30,0.08,0.07\n31,0.09,0.08",
        "Death rates per million\nage,2018,2019\n30,800,700\n31,900,800",
        "age,year,unit,measure,value\n30,2018,per 1000,mx,0.8\n" + "30,2018,per cent,births,5\n" * 9,
        "Quotient de mortalité Q(x) pour 100 000 survivants\nage,year,Q(x)\n30,2018,79.968",
        "Probability of dying\nLife table per 100 000 live births\nage,2018,2019\n30,0.00079968,0.0007",
        "Death rates of a hypothetical cohort; coverage is 95 per cent\nage,2018,2019\n30,0.0008,0.0007",
        "Survivors per 100 000 births\nage,year,qx\n30,2018,0.00079968",
    ],
)
def test_units_wherever_they_are_written(write, table):
    assert cell(quietly(write(table)), year=2018, age=30) == pytest.approx([0.0008])


def test_years_as_the_unit_of_age(write):
    rows = [["", "Males", "", "Females"], ["Age", *["lx", "qx"] * 2], ["years", *["no.", "rate"] * 2]]
    data = quietly(write({"2019": [*rows, [60, 900, 0.02, 800, 0.01], [61, 882, 0.03, 792, 0.02]]}))
    assert data["rate"].sel(year=2019, age=60).values == pytest.approx(-np.log([0.99, 0.98]))


def test_a_provisional_sheet_is_no_population(write):
    data = quietly(write({"2018": rates(), "2019p": rates(0.9), "2020 provisional": rates(0.8)}))
    assert data["rate"].sel(age=60).values == pytest.approx([0.008, 0.0072, 0.0064])


@pytest.mark.parametrize("between", ["year,age,Dx,Exposures\n", "NA,NA,NA,NA\n" * 3])
def test_rows_between_the_data_that_change_nothing(write, between):
    text = FRAME[:2].to_csv(index=False) + between + FRAME[2:].to_csv(index=False, header=False)
    assert cell(quietly(write(text + ",Age,is in whole years,")), year=2019, age=61) == [88, 9950]


@pytest.mark.parametrize(
    "table",
    [
        "Year,Age,mx\n,years,per 1000\n2018,30,0.8\n2018,31,0.9",
        "Year,Age,mx\n,Age,per annum\n2018,30,0.0008\n2018,31,0.0009",
        "Year,Age,Deaths,Population\n,,number,thousands\n2018,30,8,10\n2018,31,9,10",
    ],
)
def test_a_row_of_units_under_the_header(write, table):
    data = quietly(write(table))
    found = data["rate"] if "rate" in data else data["deaths"] / data["exposure"]
    assert found.values.ravel() == pytest.approx([0.0008, 0.0009])


@pytest.mark.parametrize(("step", "kept"), [(1, [0, 2, 4]), (5, [2])])
def test_a_region_whose_few_bare_ages_look_like_other_groups(step, kept):
    full = pd.DataFrame({"year": 2018, "age": 60 + step * np.arange(6), "deaths": range(6), "exposure": 200})
    with pytest.warns(mj.DataWarning, match="treated as missing"):
        data = mj.read_table(pd.concat([full.assign(region="A"), full.iloc[kept].assign(region="B")]))
    assert data["age_width"].values.tolist() == [step] * 6
    expected = [i if i in kept else np.nan for i in range(6)]
    np.testing.assert_array_equal(data["deaths"].sel(population="B", year=2018), expected)


@pytest.mark.parametrize(
    "table",
    [
        "Age group    Year   Deaths   Exposure\n60           2019       80     10 000\n"
        "61 and over  2019       88      9 950\n",
        "  age  year  deaths  exposure\n1 60  2019  80  10000\n2 61  2019  88  9950\n",
    ],
)
def test_columns_aligned_with_spaces(write, table):
    assert cell(quietly(write(table)), year=2019, age=61) == [88, 9950]
