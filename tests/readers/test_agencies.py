"""Invented tables that are worded as national agencies and actuaries word theirs."""

import numpy as np
import pandas as pd
import pytest

import mortjax as mj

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
