"""Names and labels that look like the usual ones, and mean something else."""

import numpy as np
import pandas as pd
import pytest

import mortjax as mj

pytestmark = pytest.mark.filterwarnings("error::mortjax.DataWarning")

LABELS = pd.DataFrame({"Year": [2018, 2018, 2019, 2019], "Age": [60, 61] * 2})
WOMEN = LABELS.assign(Deaths=[80, 90, 78, 88], Exposure=10_000)
MEN = WOMEN.assign(Deaths=2 * WOMEN["Deaths"])
RATES = WOMEN["Deaths"].to_numpy() / 10_000


def rates(data):
    return (data["rate"] if "rate" in data else data["deaths"] / data["exposure"]).values.ravel()


@pytest.mark.parametrize(
    "name",
    ["Issue Age", "Age at entry", "Age (months)", "Age in days", "age_group_id", "Age (ANB)", "Age to"],
)
def test_another_kind_of_age_gives_way_to_the_age_at_death_or_is_warned_of(name):
    table = WOMEN.assign(Age=WOMEN["Age"] - 4).rename(columns={"Age": name})
    assert mj.read_table(table.assign(**{"Current age": WOMEN["Age"]}))["age"].values.tolist() == [60, 61]
    with pytest.warns(mj.DataWarning, match="is read as the age last birthday.*age_kind"):
        mj.read_table(table)
    assert mj.read_table(table, layout={"age_kind": "last_birthday"})["age"].values.tolist() == [56, 57]


@pytest.mark.parametrize("men", "HV")
@pytest.mark.parametrize("asked", [None, "female", "male"])
def test_rows_of_m_for_mujeres_are_read_only_when_their_sex_is_stated(men, asked):
    table = pd.concat([WOMEN.assign(Sexo="M"), MEN.assign(Sexo=men)])
    with pytest.raises(mj.DataError, match=r"mujeres.*where=\{'Sexo': 'M'\}.*sex="):
        mj.read_table(table, sex=asked)
    for label, sex, factor in (("M", "female", 1), (men, "male", 2)):
        data = mj.read_table(table, where={"Sexo": label}, sex=sex)
        assert data["sex"] == sex
        np.testing.assert_allclose(rates(data), factor * RATES)


def test_m_is_male_beside_f_and_with_a_warning_when_it_is_alone_in_spanish():
    table = pd.concat([WOMEN.assign(Sexo="F"), MEN.assign(Sexo="M")])
    np.testing.assert_allclose(rates(mj.read_table(table, sex="male")), 2 * RATES)
    with pytest.warns(mj.DataWarning, match="mujeres, pass sex='female'"):
        assert mj.read_table(WOMEN.assign(Sexo="M"))["sex"] == "male"


@pytest.mark.parametrize("names", [("H", "M"), ("mx_H", "mx_M"), ("mx (H)", "mx (M)")])
@pytest.mark.parametrize("asked", [None, "male"])
def test_columns_of_m_for_mujeres_are_read_only_when_their_sex_is_stated(names, asked):
    table = LABELS.assign(**dict(zip(names, (2 * RATES, RATES), strict=True)))
    with pytest.raises(mj.DataError, match=r"mujeres.*columns=.*layout.*sex="):
        mj.read_table(table, sex=asked, holds="rate")
    for how in ({"columns": {"rate": names[1]}}, {"layout": {"rate": "E2:E", "age": "C:C", "year": "B:B"}}):
        data = mj.read_table(table, sex="female", **how)
        assert data["sex"] == "female"
        np.testing.assert_allclose(rates(data), RATES)


def test_rows_of_unknown_sex_do_not_stand_in_for_a_sex_that_is_absent():
    table = pd.concat([WOMEN.assign(Sex="U"), MEN.assign(Sex="M")])
    with (
        pytest.warns(mj.DataWarning, match="not stated"),
        pytest.raises(mj.DataError, match="no data for sex"),
    ):
        mj.read_table(table, sex="female")


@pytest.mark.parametrize(
    ("name", "unit"), [("Deaths per 100,000", 1e5), ("mx*100", 100), ("mx \u00d7 1000", 1e3)]
)
def test_a_rate_in_other_units_is_no_count(name, unit):
    table = WOMEN.drop(columns="Deaths").assign(**{name: unit * RATES})
    np.testing.assert_allclose(mj.read_table(table)["deaths"].values.ravel(), WOMEN["Deaths"])


@pytest.mark.parametrize("name", ["mx ratio", "ln(mx)", "logit qx", "Cumulative probability of death"])
def test_a_number_made_from_rates_is_no_rate(name):
    with pytest.raises(mj.DataError, match="no column with a usual name for deaths, rates"):
        mj.read_table(LABELS.assign(**{name: RATES}))


def test_a_negative_probability_is_not_put_down_to_its_unit():
    with pytest.raises(mj.DataError, match=r"of -0\.008 at age 60.*outside 0 to 1\. Correct it"):
        mj.read_table(LABELS.assign(qx=-RATES))


def test_a_year_under_another_name_is_read_as_the_refusal_advises():
    table = WOMEN.rename(columns={"Year": "Observation_Year"})
    with pytest.raises(mj.DataError, match=r"no year column under a usual name.*columns=\{'year'"):
        mj.read_table(table)
    np.testing.assert_allclose(rates(mj.read_table(table, columns={"year": "Observation_Year"})), RATES)


@pytest.mark.parametrize("title", ["Lapse rates", "Unemployment rate by age", "Survival rates"])
def test_rates_of_something_else_are_no_death_rates(write, title):
    path = write(f"{title}\nAge,2018,2019\n60,0.008,0.0078\n61,0.009,0.0088\n")
    with pytest.raises(mj.DataError, match=r"something other than mortality.*holds="):
        mj.read_table(path)
    np.testing.assert_allclose(rates(mj.read_table(path, holds="rate")), RATES)


@pytest.mark.parametrize(("name", "label"), [("Quarter", "Q1"), ("Month", "March"), ("Week", 7)])
def test_deaths_of_one_part_of_each_year_are_warned_of(name, label):
    with pytest.warns(mj.DataWarning, match=f"every row has the {name}.*too low"):
        mj.read_table(WOMEN.assign(**{name: label}))
    np.testing.assert_allclose(rates(mj.read_table(WOMEN.assign(**{name: "All"}))), RATES)


def test_a_life_tables_deaths_per_radix_are_no_rates():
    alive = np.array([100_000, 90_000, 72_000, 54_000, 27_000])
    table = pd.DataFrame({"Age": range(90, 95), "lx": alive, "Deaths per 100,000": -np.diff(alive, append=0)})
    np.testing.assert_allclose(rates(mj.read_table(table, year=2019))[:4], -np.log([0.9, 0.8, 0.75, 0.5]))


@pytest.mark.parametrize("title", ["Survival rates by age", "Lapse rates", "Mortality improvement by age"])
def test_a_bare_rate_under_a_title_of_something_else_is_warned_of(write, title):
    table = LABELS.assign(Rate=RATES)
    path = write(f"{title}\n{table.to_csv(index=False)}")
    with pytest.warns(mj.DataWarning, match="is read as a plain table of mortality.*holds='rate'"):
        mj.read_table(path)
    np.testing.assert_allclose(rates(mj.read_table(path, holds="rate")), RATES)
    path = write(f"{title}\n{table.rename(columns={'Rate': 'Death rate'}).to_csv(index=False)}")
    np.testing.assert_allclose(rates(mj.read_table(path)), RATES)


@pytest.mark.parametrize(
    ("title", "name"),
    [
        ("", "Probability of dying within 5 years"),
        ("", "Ten-year probability of death"),
        ("Probability of dying in the next five years", "qx"),
    ],
)
def test_probabilities_over_several_years_by_single_ages_are_warned_of(write, title, name):
    table = LABELS.assign(**{name: 5 * RATES}).to_csv(index=False)
    with pytest.warns(mj.DataWarning, match="each probability is read as for one year"):
        mj.read_table(write(f"{title}\n{table}"))


@pytest.mark.parametrize("odd", [{"2018"}, {"2019"}, {"2018", "2019"}])
def test_a_doubt_in_any_of_the_sheets_for_each_year_is_warned_of_once(write, odd):
    titles = {False: "Probability of dying", True: "Probability of dying in the next five years"}
    rows = [["Age", "qx"], [60, 0.008], [61, 0.009]]
    with pytest.warns(mj.DataWarning, match=rf"\[{min(odd)}\].*read as for one year") as caught:
        mj.read_table(write({year: [[titles[year in odd]], *rows] for year in ("2018", "2019")}))
    assert len(caught) == 1


def test_a_table_made_from_several_years_has_one_year_probabilities(write):
    path = write(f"Life table, based on 3 years of data\n{LABELS.assign(qx=RATES).to_csv(index=False)}")
    np.testing.assert_allclose(rates(mj.read_table(path)), -np.log1p(-RATES))


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("name", "unit"), [("Population", 1), ("Mid-year population", 1), ("Population (thousands)", 1000)]
)
def test_a_periods_deaths_beside_a_population_are_warned_of_and_read_as_advised(name, unit, apart):
    periods = LABELS.assign(Year=["2014-2016"] * 2 + ["2017-2019"] * 2)
    deaths = periods.assign(Deaths=3 * WOMEN["Deaths"])

    def read(column, count, **how):
        tables = (deaths, periods.assign(**{column: count})) if apart else [deaths.assign(**{column: count})]
        return rates(mj.read_table(*tables, **how))

    with pytest.warns(mj.DataWarning, match="summed over the 3 years") as caught:
        read(name, 10_000 / unit)
    advice = str(caught[0].message).split("layout='")[1].split("'")[0]
    np.testing.assert_allclose(read(name, 10_000 / unit, layout=advice), RATES)
    np.testing.assert_allclose(read(name, 30_000 / unit, exposure_kind="central"), RATES)
    np.testing.assert_allclose(read("Exposure", 30_000), RATES)
