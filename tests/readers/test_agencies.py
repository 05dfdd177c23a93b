"""Invented tables that are worded as national agencies and actuaries word theirs."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mortjax as mj
from mortjax.errors import SlipWarning

pytestmark = pytest.mark.filterwarnings("error::mortjax.DataWarning")

LABELS = pd.DataFrame({"Year": [2018, 2018, 2019, 2019], "Age": [60, 61] * 2})
TABLE = LABELS.assign(Deaths=[80, 90, 78, 88], Exposure=20_000)
DEATHS, PEOPLE = TABLE.drop(columns="Exposure"), TABLE.drop(columns="Deaths")
RATES = TABLE["Deaths"].to_numpy() / 20_000


def rates(data):
    return (data["rate"] if "rate" in data else data["deaths"] / data["exposure"]).values.ravel()


def wide(values, title=""):
    return f"{title}\n" + LABELS.assign(x=values).pivot(index="Age", columns="Year", values="x").to_csv()


@pytest.mark.parametrize(
    ("title", "sex"),
    [
        ("män och kvinnor", None),
        ("varones y mujeres", None),
        ("uomini e femmine", None),
        ("Maenner und Frauen", None),
        ("any manner of death", None),
        ("fem regioner", None),
        ("män", "male"),
        ("naiset", "female"),
        ("Isle of Man, females", "female"),
        ("total population, all males", "male"),
    ],
)
def test_a_title_gives_a_sex_only_if_it_names_one_alone(write, title, sex):
    data = mj.read_table(write(wide(RATES, f"Death rates: {title}")))
    assert (data["sex"].item() if "sex" in data.coords else None) == sex


def test_a_table_without_a_sex_joins_one_of_a_single_sex_with_a_warning():
    with pytest.warns(mj.DataWarning, match="is taken to be for males.*sex='male'"):
        mj.read_table(DEATHS, PEOPLE.assign(Sex="Males"))
    np.testing.assert_allclose(rates(mj.read_table(DEATHS, PEOPLE.assign(Sex="Males"), sex="male")), RATES)
    np.testing.assert_allclose(rates(mj.read_table(DEATHS, PEOPLE.assign(Sex="Total"))), RATES)


PER_100000 = 1e5 * RATES
UNIT = LABELS.assign(Measure="Deaths", Unit="per 100 000 inhabitants", Value=PER_100000).to_csv(index=False)
METRIC = LABELS.assign(Measure="Deaths", Metric="Rate", Value=PER_100000).to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "cure", "how"),
    [
        (wide(PER_100000, "Deaths per 100 000 population"), "holds='rate'", {"holds": "rate"}),
        (wide(PER_100000, "Gestorbene je 100 000 Einwohner"), "holds='rate'", {"holds": "rate"}),
        (wide(PER_100000, "Taux de mortalité pour 100 000"), "holds='rate'", {"holds": "rate"}),
        (UNIT, "columns={'rate': 'Deaths'}", {"columns": {"rate": "Deaths"}}),
        (METRIC, "columns={'rate': 'Deaths'}", {"columns": {"rate": "Deaths"}, "layout": {"scale": 1e-5}}),
    ],
)
def test_deaths_in_the_unit_of_a_rate_are_warned_of(write, text, cure, how):
    with pytest.warns(mj.DataWarning, match=f"unit of a rate.*{cure}"):
        mj.read_table(write(text), PEOPLE)
    np.testing.assert_allclose(rates(mj.read_table(write(text), PEOPLE, **how)), RATES)


def test_a_column_of_deaths_is_believed_over_its_title_unless_it_has_a_unit(write):
    titled = "Deaths and rates per 100 000\n" + TABLE.to_csv(index=False)
    for table in (write(titled), PEOPLE.assign(**{"Deaths (per 100k)": PER_100000})):
        np.testing.assert_allclose(rates(mj.read_table(table)), RATES)


def head_counts(first, title="", footer=""):
    """Counts at the three turns of the year around the deaths."""
    rows = "".join(f"{age},19000,21000,23000\n" for age in (60, 61))
    return f"{title}\nAge,{first},{first + 1},{first + 2}\n{rows}{footer}"


LIVED = [20_000, 20_000, 22_000, 22_000]


@pytest.mark.parametrize(
    ("title", "first"),
    [
        ("Popolazione residente al 1° gennaio", 2018),
        ("Popolazione al 1º gennaio", 2018),
        ("Bevölkerung zu Jahresbeginn", 2018),
        ("Folkmängden den 31 december", 2017),
        ("Ständige Wohnbevölkerung am 31. Dezember", 2017),
    ],
)
def test_the_day_of_a_head_count_in_its_title(write, title, first):
    assert (
        mj.read_table(DEATHS, write(head_counts(first, title)))["exposure"].values.ravel().tolist() == LIVED
    )


@pytest.mark.parametrize(
    "words",
    [
        {"title": "Population by age and sex on 1 January"},
        {"title": "Population\nReference day: January 1"},
        {"footer": "Note: figures are as of 1 January."},
    ],
)
def test_a_day_that_stands_apart_from_the_population_is_warned_of(write, words):
    path = write(head_counts(2018, **words))
    with pytest.warns(mj.DataWarning, match="say so with exposure_kind="):
        mj.read_table(DEATHS, path, where={"year": [2018, 2019]})
    assert mj.read_table(DEATHS, path, exposure_kind="january")["exposure"].values.ravel().tolist() == LIVED
    mj.read_table(DEATHS, write(wide(20_000, "Population\nDownloaded at the end of January 2024")))


def test_the_mean_population_and_the_initial_exposed_to_risk(write):
    both = DEATHS.assign(**{"Population": 19_000, "Mean population": 20_000})
    initial = TABLE.assign(Exposure=20_000 + TABLE["Deaths"] / 2).to_csv(index=False)
    for table in (both, write(f"Initial exposed to risk and deaths\n{initial}")):
        np.testing.assert_allclose(rates(mj.read_table(table)), RATES)


def test_deaths_by_the_age_at_either_end_of_the_year():
    with pytest.warns(mj.DataWarning, match="'age at start of year'.*not shifted"):
        mj.read_table(TABLE.rename(columns={"Age": "Age at start of year"}))
    for name in ("LeeftijdOp31December", "Age at December 31"):
        with pytest.raises(mj.DataError, match="age reached"):
            mj.read_table(TABLE.rename(columns={"Age": name}), columns={"age": name})


@pytest.mark.parametrize("names", [("q[x]", "qx"), ("Qx", "qx"), ("qx", "qx.1"), ("qx...3", "qx...4")])
def test_a_second_column_of_q_is_not_passed_over_in_silence(names):
    table = LABELS.assign(**{names[0]: 0.002, names[1]: 1 - np.exp(-RATES)})
    with pytest.warns(mj.DataWarning, match="only the first is read"):
        mj.read_table(table)
    np.testing.assert_allclose(rates(mj.read_table(table, columns={"q": names[1]})), RATES)


def test_counts_whose_repeated_names_pandas_has_numbered_are_warned_of():
    table = TABLE.assign(**{"Deaths.1": 160, "Exposure.1": 10_000})
    with pytest.warns(mj.DataWarning, match="only the first is read"):
        np.testing.assert_allclose(rates(mj.read_table(table)), RATES)
    data = mj.read_table(table, columns={"deaths": "Deaths.1", "exposure": "Exposure.1"})
    np.testing.assert_allclose(rates(data), 0.016)


@pytest.mark.parametrize("label", [{"State": "AR"}, {"Frequency": "Year"}, {"Country": "X", "Kind": "Time"}])
def test_a_label_that_is_also_a_name_of_years_does_not_make_a_row_a_header(write, label):
    table = pd.concat([pd.DataFrame(label, TABLE.index), TABLE], axis=1)
    for source in (table, write(table.to_csv(index=False))):
        np.testing.assert_allclose(rates(mj.read_table(source)), RATES)


def test_ages_across_under_the_name_age_are_still_a_header(write):
    text = "Death rate,Age,\nYear,60,61\n2018,0.004,0.0045\n2019,0.0039,0.0044\n"
    np.testing.assert_allclose(rates(mj.read_table(write(text), holds="rate")), RATES)


def by_cause(**shares):
    return pd.concat(TABLE.assign(Cause=x, Deaths=share * TABLE["Deaths"]) for x, share in shares.items())


def test_the_advice_on_repeated_rows_serves_when_only_one_of_two_tables_has_the_column():
    deaths = by_cause(Cancer=0.25, Other=0.75).drop(columns="Exposure")
    with pytest.raises(mj.DataError, match=r"where={'Cause': 'Cancer'}.*sum_over='Cause'"):
        mj.read_table(deaths, PEOPLE)
    for how, share in (({"where": {"Cause": "Other"}}, 0.75), ({"sum_over": "Cause"}, 1)):
        with pytest.warns(mj.DataWarning, match="no column 'Cause', so all its rows are read"):
            np.testing.assert_allclose(rates(mj.read_table(deaths, PEOPLE, **how)), share * RATES)
        with pytest.raises(mj.DataError, match="no column 'Cause'"):
            mj.read_table(TABLE, **how)


def test_a_total_under_any_name_is_not_summed_in_silence():
    table = by_cause(Any=1, Cancer=0.25, Other=0.75)
    with pytest.warns(mj.DataWarning) as caught:
        mj.read_table(table, sum_over="Cause")
    assert "counts twice. Pass where={'Cause': 'Any'}" in str(caught[0].message)
    np.testing.assert_allclose(rates(mj.read_table(table, where={"Cause": "Any"})), RATES)
    with pytest.warns(mj.DataWarning, match="counted once") as caught:
        mj.read_table(by_cause(Heart=0.4, Cancer=0.25, Other=0.35), sum_over="Cause")
    assert len(caught) == 1


@pytest.mark.parametrize("years", [range(2019, 2020), np.array([2019]), pd.Series([2019])])
def test_where_takes_any_list_of_labels(years):
    np.testing.assert_allclose(rates(mj.read_table(TABLE, where={"Year": years})), RATES[2:])


def test_ages_in_brackets():
    data = mj.read_table(TABLE.assign(Age=["[60-64]", "[65+]"] * 2))
    assert (data["age"].values.tolist(), data["age_width"].values.tolist()) == ([60, 65], [5, np.inf])


@pytest.mark.parametrize("nested", [["a"], {"a": 1}, np.arange(2)])
def test_a_column_of_nested_values_is_passed_over(nested):
    np.testing.assert_allclose(rates(mj.read_table(TABLE.assign(Tags=[nested] * 4))), RATES)


@pytest.mark.parametrize("key", ["age", "sex", "open"])
def test_a_correction_that_names_a_column_beyond_the_table_is_refused(key):
    with pytest.raises(mj.DataError, match=f"has {key} in Z:Z, but there are 5 columns in the DataFrame"):
        mj.read_table(TABLE, layout={key: "Z:Z"})


def test_numbered_age_groups_are_warned_of_and_children_in_a_famine_are_not():
    table = pd.DataFrame({"Year": 2019, "Age group": range(1, 19), "Exposure": 20_000})
    with pytest.warns(SlipWarning, match="numbers of age groups"):
        mj.read_table(table.assign(Deaths=np.geomspace(4, 3000, 18)))
    with warnings.catch_warnings(action="error"):
        mj.read_table(table.assign(Deaths=np.geomspace(1900, 700, 18)))


def test_a_pyramid_that_shows_years_of_birth_beside_its_ages(write):
    sheets = {
        str(year): [
            [f"Population au 1er janvier {year}"],
            ["Année de naissance", "Âge révolu", "Population"],
            *([year - age - 1, age, count] for age in (60, 61)),
        ]
        for year, count in ((2018, 19_000), (2019, 21_000), (2020, 23_000))
    }
    with pytest.raises(mj.DataError, match='year = "sheet"'):
        mj.read_table(DEATHS, path := write(sheets))
    data = mj.read_table(DEATHS, path, layout={"file": path.name, "year": "sheet"})
    assert (data["age"].values.tolist(), data["exposure"].values.ravel().tolist()) == ([60, 61], LIVED)


def test_an_average_beside_its_years_is_named_as_the_cause(write):
    path = write("Death rates\nAge,2018,2019,2018-2019\n60,0.004,0.0039,0.00395\n61,0.0045,0.0044,0.00445\n")
    with pytest.raises(mj.DataError, match=r"of '2018', '2018-2019'.*where="):
        mj.read_table(path)
    np.testing.assert_allclose(rates(mj.read_table(path, where={"year": [2018, 2019]})), RATES)
