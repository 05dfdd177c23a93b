"""Tables that could be misread in silence, the advice on each, and sound tables like them that need none."""

import re

import numpy as np
import pandas as pd
import pytest

import mortjax as mj

pytestmark = pytest.mark.filterwarnings("error::mortjax.DataWarning")

LABELS = pd.DataFrame({"Year": [2018, 2018, 2019, 2019], "Age": [60, 61] * 2})
TABLE = LABELS.assign(Deaths=[160, 180, 156, 176], Population=20_000)
DEATHS, PEOPLE = TABLE.drop(columns="Population"), TABLE.drop(columns="Deaths")
RATES = TABLE["Deaths"].to_numpy() / 20_000


def assert_rates(data, expected=RATES):
    found = data["rate"] if "rate" in data else data["deaths"] / data["exposure"]
    np.testing.assert_allclose(found.values.ravel(), expected)


def wide(values, title=""):
    return f"{title}\n" + LABELS.assign(x=values).pivot(index="Age", columns="Year", values="x").to_csv()


def titled(title, table):
    return f"{title}\n{table.to_csv(index=False)}"


def test_a_closed_age_group_beside_an_open_one():
    pair = DEATHS.assign(Age=["60-64", "65-69"] * 2), PEOPLE.assign(Age=["60-64", "65+"] * 2)
    with pytest.warns(mj.DataWarning, match=r"65-69, is paired with 65\+.*ages=\(60, 64\).*open = true"):
        mj.read_table(*pair)
    assert_rates(mj.read_table(*pair, ages=(60, 64)), RATES[::2])
    assert_rates(mj.read_table(*pair, layout="{open = true}"))


def test_a_bare_last_age_beside_an_open_one_is_judged_by_its_rate():
    ages = ["60", "61+"] * 2
    assert_rates(mj.read_table(DEATHS, PEOPLE.assign(Age=ages)))
    for pair in (
        (DEATHS, PEOPLE.assign(Age=ages, Population=[20_000, 100_000] * 2)),
        (DEATHS.assign(Age=ages, Deaths=[160, 15_000, 156, 15_000]), PEOPLE),
    ):
        with pytest.warns(mj.DataWarning, match=r"61, is paired with 61\+.*ages=\(60, 60\)"):
            mj.read_table(*pair)
        assert_rates(mj.read_table(*pair, ages=(60, 60)), RATES[::2])


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"Municipality": "Oslo"}, {"Municipality": "Bergen"}),
        ({"Region": "Oslo"}, {}),
        ({}, {"County": "Oslo"}),
    ],
)
def test_tables_that_may_be_of_different_places(one, other):
    pair = DEATHS.assign(**one), PEOPLE.assign(**other)
    with pytest.warns(mj.DataWarning, match="""is for 'Oslo'.*'{population = "=Oslo"}'"""):
        mj.read_table(*pair)
    assert_rates(mj.read_table(*pair, layout='{population = "=Oslo"}'))


def test_tables_that_agree_on_their_place(write):
    for people in (
        PEOPLE.assign(Kommune="OSLO"),
        write(titled("Oslo", PEOPLE)),
        write(wide(20_000), "oslo.csv"),
    ):
        assert_rates(mj.read_table(DEATHS.assign(Municipality="0301 Oslo"), people))
    assert_rates(mj.read_table(DEATHS.assign(Country="Norway", Region="All regions", Source="A"), PEOPLE))


@pytest.mark.parametrize(
    "people",
    [
        pd.concat(PEOPLE.assign(Sex=sex, Population=10_000) for sex in "MF"),
        LABELS.assign(Males=10_000, Females=10_000),
    ],
)
def test_a_table_without_a_sex_beside_one_of_both_sexes(write, people):
    with pytest.warns(mj.DataWarning, match="for males alone.*title or a column.*sex='total'"):
        mj.read_table(DEATHS, people, sex="male")
    assert_rates(mj.read_table(DEATHS, people, sex="total"))
    for deaths in (DEATHS.assign(Sex="male"), write(titled("Males", DEATHS))):
        assert_rates(mj.read_table(deaths, people, sex="male"), 2 * RATES)


@pytest.mark.parametrize(
    "title", ["Death rates per 1,000 persons, males", "Rates per 1000, males\nUnit: persons"]
)
def test_persons_as_a_unit_do_not_hide_the_sex(write, title):
    assert mj.read_table(write(wide(1000 * RATES, title)))["sex"] == "male"


def test_a_sheet_called_m_may_be_of_mujeres(write):
    for title, sex in (("Mujeres", "female"), ("Death rates", "male")):
        book = write({"M": [[title], ["Year", "Age", "mx"], [2018, 60, 0.008], [2018, 61, 0.009]]})
        assert mj.read_table(book)["sex"] == sex


def test_a_last_year_with_a_word_before_it(write):
    text = "Death rates\nAge,2017,2018,{}\n60,0.007,0.008,0.009\n"
    assert_rates(mj.read_table(write(text.format("Provisional 2019"))), [0.007, 0.008, 0.009])
    for other in ("Change since 2017", "Revised 2018"):
        assert_rates(mj.read_table(write(text.format(other))), [0.007, 0.008])
    with pytest.warns(mj.DataWarning, match="left out the numbers in D:D.*its year or age alone"):
        mj.read_table(write(text.format("Expected 2019")))
    assert_rates(mj.read_table(write(text.format("2019"))), [0.007, 0.008, 0.009])


@pytest.mark.parametrize(
    ("title", "deaths", "people"),
    [
        ("All figures in thousands", 1000, 1000),
        ("Deaths and population ('000)", 1000, 1000),
        ("Population in thousands", 1, 1000),
        ("Sums assured (000s)", 1, 1),
        ("Amounts in thousands", 1, 1),
        ("Population rounded to the nearest thousand", 1, 1),
        ("Life insurers' experience, amounts in thousands of dollars", 1, 1),
    ],
)
def test_a_unit_above_named_columns(write, title, deaths, people):
    table = TABLE.assign(Deaths=TABLE["Deaths"] / deaths, Population=20_000 / people)
    data = mj.read_table(write(titled(title, table)), decimal=".")
    np.testing.assert_allclose(data["deaths"].values.ravel(), TABLE["Deaths"])
    assert_rates(data)


def test_a_unit_in_a_title_that_is_for_another_column_or_table(write):
    table = DEATHS.assign(**{"Population (thousands)": 20})
    assert_rates(mj.read_table(write(titled("Figures in thousands", table))))
    assert_rates(mj.read_table(write(titled("Deaths and population (thousands)", DEATHS)), PEOPLE))


@pytest.mark.parametrize(
    ("title", "holds"),
    [
        ("Standard errors of death rates", "rate"),
        ("Ratio of death rates to the national", "rate"),
        ("Death rates by age and sex: upper 95% confidence limit", "rate"),
        ("Cumulative probability of dying", "q"),
    ],
)
def test_a_title_that_names_a_statistic_of_the_rates(write, title, holds):
    path = write(wide(RATES if holds == "rate" else 1 - np.exp(-RATES), title))
    with pytest.warns(mj.DataWarning, match=f"is read as a plain.*holds='{holds}'"):
        mj.read_table(path)
    assert_rates(mj.read_table(path, holds=holds))


@pytest.mark.parametrize(
    "title",
    ["Death rates with standard errors", "Death rates are the ratio of deaths", "Rates, Lower Saxony"],
)
def test_a_title_that_only_mentions_a_statistic(write, title):
    assert_rates(mj.read_table(write(wide(RATES, title))))


@pytest.mark.parametrize(("role", "names"), [("q", ("qx", "qy")), ("rate", ("mx", "mx.1"))])
def test_the_first_of_two_like_columns_is_read_with_a_warning(role, names):
    first, second = (1 - np.exp(-x) if role == "q" else x for x in (RATES, RATES / 2))
    table = LABELS.assign(**{names[0]: first, names[1]: second})
    with pytest.warns(mj.DataWarning, match=f"only the first.*columns={{'{role}': '{names[1]}'}}"):
        assert_rates(mj.read_table(table))
    assert_rates(mj.read_table(table, columns={role: names[0]}))
    assert_rates(mj.read_table(table, columns={role: names[1]}), RATES / 2)


def test_the_same_probabilities_in_another_unit_raise_no_doubt():
    q = 1 - np.exp(-RATES)
    assert_rates(mj.read_table(LABELS.assign(**{"qx": q, "qx (%)": 100 * q})))


def test_a_number_after_a_name_does_not_always_mark_a_copy():
    assert list(mj.read_table(LABELS.assign(**{"mx": RATES, "e.0": 80}))) == ["rate"]
    assert_rates(mj.read_table(TABLE.assign(**{"Population.2011": 5, "qx": 0.1, "qy": 0.1})))


@pytest.mark.parametrize("ages", [[62, 67, 72], [64, 69, 74]])
def test_age_groups_labelled_by_their_middle_or_their_end(ages):
    table = pd.DataFrame({"Year": 2019, "Age": ages, "mx": [0.01, 0.02, 0.03]})
    with pytest.warns(mj.DataWarning, match="midpoints or upper ends.*60-64.*last_birthday"):
        mj.read_table(table)
    assert mj.read_table(table, layout='{age_kind = "last_birthday"}')["age"].values.tolist() == ages
    for labels in (["60-64", "65-69", "70-74"], [60, 65, 70]):
        assert mj.read_table(table.assign(Age=labels))["age"].values.tolist() == [60, 65, 70]


def test_deaths_in_years_that_end_in_june(write):
    deaths = write(wide(TABLE["Deaths"], "Deaths, year ended 30 June"))
    with pytest.warns(mj.DataWarning, match="year ended 30 june.*'central'.*'december'"):
        mj.read_table(deaths, PEOPLE)
    assert_rates(mj.read_table(deaths, PEOPLE, exposure_kind="central"))
    counts = write("Age,2017,2018,2019\n60,19000,21000,19000\n61,19000,21000,19000\n", "counts.csv")
    assert_rates(mj.read_table(deaths, counts, exposure_kind="december"))
    assert_rates(mj.read_table(write(wide(TABLE["Deaths"], "Deaths, year ended December")), PEOPLE))


def test_years_that_are_labelled_as_projected():
    table = TABLE.assign(Year=["2018", "2018", "2019 (projected)", "2019 (projected)"])
    with pytest.warns(mj.DataWarning, match=r"from 2019 are labelled as projections.*years=\(2018, 2018\)"):
        mj.read_table(table)
    assert_rates(mj.read_table(table, years=(2018, 2018)), RATES[:2])


@pytest.mark.parametrize(
    ("ages", "rates", "unit"),
    [
        ([60, 61], [0.008, 0.009], 1e5),
        ([10, 11], [0.00008, 0.00009], 1e5),
        ([60, 61], [0.03, 0.033], 1e3),
        ([80, 81], [0.05, 0.055], 1e3),
        ([80, 81], [0.05, 0.055], 100),
    ],
)
def test_the_advice_on_a_unit_gives_the_right_rates(ages, rates, unit):
    table = pd.DataFrame({"Year": 2019, "Age": ages, "mx": unit * np.array(rates)})
    with pytest.raises(mj.DataError, match=f"are per {unit:,.0f},") as refusal:
        mj.read_table(table)
    assert_rates(mj.read_table(table, layout=re.search("layout='(.*?)'", str(refusal.value))[1]), rates)


@pytest.mark.parametrize(
    "remark",
    [
        "Boundaries as of 1 January 2020",
        "Deaths registered 1 January to 31 December",
        "Last updated: 1 January 2024",
        "The mean of the counts on 1 January of two years",
    ],
)
def test_a_day_on_which_no_heads_were_counted(write, remark):
    for text in (titled(remark, TABLE), TABLE.to_csv(index=False) + remark):
        assert_rates(mj.read_table(write(text)))


def test_a_title_of_deaths_that_mentions_more(write):
    deaths = TABLE["Deaths"]
    assert_rates(mj.read_table(write(wide(deaths, "Number of deaths (rates per 100,000: table 2)")), PEOPLE))
    assert_rates(mj.read_table([write(wide(deaths, "Deaths among those exposed to risk")), PEOPLE]))


def test_pivot_tables_of_two_quantities():
    table = pd.concat(
        TABLE.assign(Year=TABLE["Year"] + n, Age=TABLE["Age"] + m) for n in (0, 2) for m in (0, 2)
    )
    expected = mj.read_table(table)
    assert mj.read_table(table.pivot(index="Year", columns="Age")).equals(expected)
    assert mj.read_table(table.pivot_table(index="Age", columns="Year", aggfunc="sum", margins=True)).equals(
        expected
    )


def test_sheets_that_are_named_for_the_day_of_their_head_counts(write):
    counts = {2017: 19_000, 2018: 21_000, 2019: 19_000}
    sheets = {f"31.12.{year}": [["Age", "Population"], [60, n], [61, n]] for year, n in counts.items()}
    assert_rates(mj.read_table(DEATHS, write(sheets)))


def test_years_of_birth_beside_the_ages_of_one_year(write):
    path = write("Geburtsjahr;Alter;Gestorbene;Bevölkerung\n1958;60;160;20000\n1957;61;180;20000\n")
    assert_rates(mj.read_table(path, year=2018), RATES[:2])


def test_a_population_by_its_age_on_the_last_day_of_the_year(write):
    rows = "Age,2017,2018,2019\n60,19000,21000,19000\n61,19000,21000,19000\n"
    assert_rates(mj.read_table(DEATHS, write(f"Population by sex and age at December 31\n{rows}")))


def test_a_q_that_is_deaths_over_exposure_may_mean_initial_exposure():
    table = TABLE.rename(columns={"Deaths": "Dx", "Population": "Ex"})
    with pytest.warns(mj.DataWarning, match="q is deaths over exposure.*exposure_kind='initial'"):
        mj.read_table(table.assign(qx=RATES))
    assert_rates(mj.read_table(table.assign(qx=RATES), exposure_kind="initial"), RATES / (1 - RATES / 2))
    assert_rates(mj.read_table(table.assign(qx=RATES), exposure_kind="central"))
    assert_rates(mj.read_table(table.assign(qx=1 - np.exp(-RATES))))


@pytest.mark.parametrize(
    ("unit", "size"),
    [("hundreds", 1e2), ("x100", 1e2), ("1000s", 1e3), ("tens of thousands", 1e4), ("in millions", 1e6)],
)
def test_a_population_in_any_round_multiple(unit, size):
    table = DEATHS.assign(**{(name := f"Population ({unit})"): 20_000 / size})
    assert_rates(mj.read_table(table, columns={"exposure": name}))


@pytest.mark.parametrize(
    "title", ["Deaths on policies with millions of pounds assured", "Millions live longer: deaths"]
)
def test_millions_in_prose_are_no_unit_of_deaths(write, title):
    data = mj.read_table(write(wide(TABLE["Deaths"], title)), PEOPLE)
    assert_rates(data)


def test_commutation_columns_are_warned_of_and_a_closed_group_is_read_as_advised():
    alive = 1e4 * np.exp(-0.01 * np.arange(7) ** 1.1)
    table = pd.DataFrame({"Year": 2019, "Age": range(60, 66), "Dx": -np.diff(alive), "Nx": alive[:-1]})
    with pytest.warns(mj.DataWarning, match="commutation columns.*exposure_kind='initial'"):
        mj.read_table(table)
    assert_rates(
        mj.read_table(table, exposure_kind="initial"), -2 * np.diff(alive) / (alive[1:] + alive[:-1])
    )


def test_a_whole_number_chooses_rows_that_hold_it_as_a_float():
    table = pd.concat([TABLE.assign(Group=1.0), TABLE.assign(Group=2.0, Deaths=1)])
    assert_rates(mj.read_table(table, where={"Group": 1}))


def test_expected_rates_do_not_pass_for_the_experience():
    table = TABLE.rename(columns={"Deaths": "Claims"}).assign(**{"Expected qx": 0.01})
    with pytest.warns(mj.DataWarning, match="called 'expected'.*columns={'deaths'"):
        mj.read_table(table)
    assert_rates(mj.read_table(table, columns={"deaths": "Claims"}))
    assert_rates(mj.read_table(table, columns={"q": "Expected qx"}), -np.log(0.99))


def test_rows_that_name_their_own_dimensions_are_no_header(write):
    """As in the WHO's Global Health Observatory."""
    rows = [
        ("Year", year, "Sex", "Male", "Age Group", age, "FRA", 0.01)
        for year in range(2010, 2020)
        for age in (60, 61)
    ]
    names = ["Period type", "Period", "Dim1 type", "Dim1", "Dim2 type", "Dim2", "Code", "Fact"]
    path = write(pd.DataFrame(rows, columns=names).to_csv(index=False))
    with pytest.raises(mj.DataError, match=r"Found no header.*columns="):
        mj.read_table(path)
    assert_rates(mj.read_table(path, columns={"age": "Dim2", "rate": "Fact"}), 0.01)


def test_counts_of_other_events_in_place_of_deaths(write):
    counts = TABLE["Deaths"]
    births = write(wide(counts, "Live births by age"), "a.csv")
    with pytest.warns(mj.DataWarning, match="speaks of 'births'.*holds='deaths'"):
        mj.read_table(births, PEOPLE)
    assert_rates(mj.read_table(births, PEOPLE, holds="deaths"))
    assert_rates(mj.read_table(write(wide(counts, "Births and deaths, table 2"), "b.csv"), PEOPLE))


def test_years_of_two_digits():
    with pytest.warns(mj.DataWarning, match="years run from 18 to 19"):
        mj.read_table(TABLE.assign(Year=TABLE["Year"] - 2000))
    assert_rates(mj.read_table(TABLE.assign(Year=TABLE["Year"] - 2017)))


def test_the_year_of_life_is_not_the_completed_age():
    with pytest.warns(mj.DataWarning, match="read as the age last birthday"):
        mj.read_table(TABLE.rename(columns={"Age": "Alter (Lebensjahr)"}))
    assert_rates(mj.read_table(TABLE.rename(columns={"Age": "Alter (vollendetes Lebensjahr)"})))
