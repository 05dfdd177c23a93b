import datetime
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mortjax as mj

COLUMNS = {"birth": "dob", "entry": "start", "exit": "end", "died": "status"}
DATES = ["dob", "start", "end"]
WINDOW = (datetime.date(2011, 3, 15), datetime.date(2016, 12, 31))
DAY = datetime.timedelta(1)


def policies(seed, count=80):
    """Random policies, many of them on birthdays, leap days and the turn of the year."""
    rng = np.random.default_rng(seed)

    def date(first, last):
        year = int(rng.integers(first, last))
        awkward = [(year, 1, 1), (year, 12, 31), (year, 2, 28), (year, 3, 1), (year - year % 4, 2, 29)]
        if rng.random() < 0.5:
            return datetime.date(*awkward[rng.integers(5)])
        return datetime.date(year, 1, 1) + DAY * int(rng.integers(365))

    rows = []
    for i in range(count):
        start, end = sorted([date(2008, 2019), date(2008, 2019)])
        status = str(rng.choice(["dead", "lapsed", "in force"]))
        born = start if i % 20 == 0 else date(1940, 1950)
        sex, pension = "FM"[i % 2], round(rng.lognormal(8, 1), 2)
        rows.append((i, born, start, None if status == "in force" else end, status, sex, pension))
    return pd.DataFrame(rows, columns=["policy", *DATES, "status", "sex", "pension"])


def day_by_day(table, amount=None):
    deaths, exposure = Counter(), Counter()
    for row in table.itertuples():
        weight = getattr(row, amount) if amount else 1

        def cell(day, born=row.dob, sex=row.sex):
            age = day.year - born.year - ((day.month, day.day) < (born.month, born.day))
            return {"F": "female", "M": "male"}[sex], day.year, age

        day = max(row.start, WINDOW[0])
        while day <= WINDOW[1] and (row.end is None or day < row.end):
            exposure[cell(day)] += weight / (366 if day.year % 4 == 0 else 365)
            day += DAY
        if row.status == "dead" and WINDOW[0] <= row.end <= WINDOW[1]:
            deaths[cell(row.end)] += weight
    return deaths, exposure


def assert_cells(array, expected):
    found = array.to_series()
    assert found[found != 0].to_dict() == pytest.approx(dict(expected), rel=1e-9)


def read(table, **how):
    return mj.from_records(table, **COLUMNS | {"window": WINDOW} | how)


pytestmark = pytest.mark.filterwarnings("ignore:.*no time at risk:mortjax.errors.DataWarning")


@pytest.mark.parametrize("seed", range(8))
def test_matches_a_count_day_by_day(seed):
    table = policies(seed)
    data, (deaths, exposure) = read(table, by="sex"), day_by_day(table)
    assert_cells(data["deaths"], deaths)
    assert_cells(data["exposure"], exposure)
    assert data["sex"].values.tolist() == ["female", "male"]


@pytest.mark.parametrize("seed", range(3))
def test_amounts_match_a_count_day_by_day(seed):
    table = policies(seed)
    data, (deaths, exposure) = read(table, by="sex", amount="pension"), day_by_day(table, "pension")
    dead = table[table["status"] == "dead"]
    dead = dead[dead["end"].between(*WINDOW)].groupby("sex")["pension"]
    scale = dict(zip(["female", "male"], dead.sum() / dead.apply(lambda x: (x**2).sum()), strict=True))
    for name, expected in (("deaths", deaths), ("exposure", exposure)):
        assert_cells(data[name], {cell: value * scale[cell[0]] for cell, value in expected.items()})
    xr.testing.assert_allclose(read(table.assign(pension=1200), amount="pension"), read(table))


def test_intervals_by_amounts_are_not_falsely_narrow():
    """Over many funds, the error of the rate has the variance that a Poisson count of its deaths implies."""
    rng, funds, lives, rate = np.random.default_rng(0), 400, 1000, 0.2
    days = (rng.exponential(365 / rate, funds * lives) + 0.5).astype(int)
    start = np.datetime64("2010-01-01")
    table = pd.DataFrame({"end": start + days, "fund": np.repeat(np.arange(funds), lives)})
    table = table.assign(dob=np.datetime64("1940-01-01"), start=start, status=True)
    table["pension"] = rng.lognormal(0, 0.8, len(table))
    total = read(table, by="fund", amount="pension", window=(2010, 2010)).sum(["year", "age"])
    errors = np.log(total["deaths"] / total["exposure"] / rate) * np.sqrt(total["deaths"])
    assert abs(errors.std() - 1) < 3 / np.sqrt(2 * funds)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%Y%m%d",
        "%d %B %Y",
        "%b %d, %Y",
        "%d%b%Y",
        "%Y/%m/%d 13:45",
    ],
)
def test_dates_as_people_write_them(form):
    table = policies(0)
    xr.testing.assert_equal(
        read(table.assign(**{n: pd.to_datetime(table[n]).dt.strftime(form) for n in DATES})), read(table)
    )


def test_other_forms_of_dates_and_deaths():
    table = policies(1)
    dated = table.assign(**{name: pd.to_datetime(table[name]) for name in DATES})
    expected, dead = read(table), table["status"] == "dead"
    for variant in (
        dated,
        dated.assign(start=dated["start"].dt.tz_localize("Asia/Tokyo")),
        table.assign(end=[str(end or "9999-12-31") for end in table["end"]]),
        table.assign(status=dead),
        table.assign(status=dead.astype(float)),
        table.assign(status=table["end"].where(dead, None), end=table["end"].where(~dead, None)),
        dated.assign(end=dated["end"].dt.strftime("%Y%m%d").astype(float)).convert_dtypes(),
    ):
        xr.testing.assert_equal(read(variant), expected)
    coded = table.assign(status=table["status"].map({"dead": 3, "lapsed": 1, "in force": 2}))
    xr.testing.assert_equal(read(coded, death_codes=3), expected)
    with pytest.warns(mj.DataWarning, match="Excel's dates"):
        serial = dated.assign(dob=(dated["dob"] - pd.Timestamp("1899-12-30")).dt.days)
        xr.testing.assert_equal(read(serial), expected)
    with pytest.warns(mj.DataWarning, match="two digits"):
        xr.testing.assert_equal(
            read(dated.assign(**{n: dated[n].dt.strftime("%d-%b-%y") for n in DATES})), expected
        )


def test_files(tmp_path):
    table = policies(2)
    expected = read(table, by="sex", amount="pension")
    text = table.to_csv(sep=";", decimal=",", index=False).replace("\n", "\r\n\r\n", 3)
    (tmp_path / "a.csv").write_text(f"Members\n\n{text}\nEnd of extract\n", encoding="utf-16", newline="")
    table.to_excel(tmp_path / "b.xlsx", startrow=2, index=False)
    dated = table.assign(**{name: pd.to_datetime(table[name]) for name in DATES})
    dated.rename(columns=str.upper).to_stata(
        tmp_path / "c.dta", convert_dates={name.upper(): "td" for name in DATES}
    )
    for path in tmp_path.iterdir():
        xr.testing.assert_allclose(read(path, by="sex", amount="pension", id="policy"), expected)
    table.assign(end=table["end"].mask(table.index == 1, datetime.date(1999, 1, 1))).to_csv(
        tmp_path / "d.csv"
    )
    with pytest.raises(mj.DataError, match="line 3: the exit is before the entry"):
        read(tmp_path / "d.csv")


def small(**changes):
    rows = {
        "dob": "1950-06-01",
        "start": "2012-01-01",
        "end": "2014-01-01",
        "status": ["dead", "lapsed", "lapsed"],
    }
    return pd.DataFrame(rows | {"policy": [1, 2, 3]} | changes, index=[10, 11, 12])


@pytest.mark.parametrize(
    ("changes", "how", "message"),
    [
        ({"start": ["01/01/2012", "01/02/2012", "03/04/2012"]}, {}, "ambiguous in rows 11, 12 .*dayfirst="),
        (
            {"start": ["13/01/2012", "01/02/2012", "01/13/2012"]},
            {},
            "day first in row 10 .*month first in row 12",
        ),
        ({"start": "13/01/2012"}, {"dayfirst": False}, "not a possible date with the month first"),
        (
            {"end": ["2014-01-01", "2011-01-01", "2010-01-01"]},
            {},
            "rows 11, 12: the exit is before the entry",
        ),
        (
            {"end": ["2014-01-01", "2013-02-29", None]},
            {},
            "row 11: '2013-02-29' under 'end' is not a possible",
        ),
        ({"end": None}, {}, "row 10: a death has no date"),
        ({"dob": [1950, 1951, 1952]}, {}, "cannot read '1950' under 'dob'"),
        ({"dob": ["1950-06-01", None, "2013-01-01"]}, {}, "row 11: there is no date under 'dob'"),
        ({"dob": "2013-01-01"}, {}, "entry is before the birth"),
        ({"dob": "1800-01-01"}, {}, "the age reaches"),
        ({"status": ["dead", "claim", "lapsed"]}, {}, "row 11: .*'claim'.*death_codes="),
        ({"status": [1, 2, 2]}, {}, "death_codes="),
        ({}, {"death_codes": "X"}, "no 'x' under 'status'"),
        ({"policy": [1, 2, 2]}, {"id": "policy"}, "rows 11, 12: duplicate records"),
        ({"pension": [1, -1, np.nan]}, {"amount": "pension"}, "rows 11, 12: 'pension' is blank or negative"),
        ({"scheme": ["A", None, "A"]}, {"by": "scheme"}, "row 11: 'scheme' is blank"),
        ({}, {"by": "plan"}, "no column 'plan'"),
        ({}, {"window": (2000, 2001)}, "No record"),
        ({}, {"window": ("01/02/2012", None)}, "in window="),
        ({}, {"ages": (20, 30)}, "ages 61 to 63"),
    ],
)
def test_faults_are_named_with_their_rows(changes, how, message):
    with pytest.raises(mj.DataError, match=message):
        read(small(**changes), **how)


def test_the_order_of_day_and_month_can_be_given():
    table = small(start="01/02/2012")
    assert read(table, dayfirst=True)["exposure"].sel(year=2012).sum() == pytest.approx(3 * 335 / 366)
    assert read(table, dayfirst=False)["exposure"].sel(year=2012).sum() == pytest.approx(3 * 365 / 366)


def test_copies_are_warned_of_and_spells_of_one_policy_are_not():
    with pytest.warns(mj.DataWarning, match="rows 11, 12 are duplicates"):
        read(small().drop(columns="policy"))
    spells = small(
        policy=[1, 1, 2],
        start=["2013-01-01", "2012-01-01", "2012-01-01"],
        end=["2014-01-01", "2013-01-01", "2014-01-01"],
    )
    assert read(spells, id="policy")["exposure"].sum() == pytest.approx(4)


def test_open_policies_need_an_end():
    with pytest.warns(mj.DataWarning, match="1 open record.*2014-07-01.*window="):
        data = read(small(end=["2014-07-01", "2013-01-01", None]), window=None)
    assert data["exposure"].sel(year=2014).sum() == pytest.approx((181 + 182) / 365)


def test_years_before_deaths_were_recorded_are_warned_of():
    table = policies(3, 600).assign(
        start=datetime.date(1960, 1, 1), dob=[datetime.date(1900, 1, 1) + DAY * 30 * i for i in range(600)]
    )
    with pytest.warns(mj.DataWarning, match="deaths are recorded only in 2008-2018"):
        read(table, window=(None, 2018))


def test_groups_of_several_columns():
    table = policies(4).assign(scheme=["North", "NORTH ", "South", "South"] * 20)
    data = read(table, by=["scheme", "sex"])
    assert data["population"].values.tolist() == ["North female", "North male", "South female", "South male"]
    xr.testing.assert_allclose(data.sum("population"), read(table))


def test_a_simulated_fund_gives_back_its_ratio_to_the_nation():
    nation = mj.example_data(sex=["female", "male"], ages=(60, 100))
    records = mj.example_records(nation, 100_000, ratio=0.7)
    columns = {"birth": "dob", "entry": "start", "exit": "end", "died": "status"}
    fund = mj.from_records(records, **columns, by="sex", window=(2010, 2019), ages=(60, 100))
    expected = 0.7 * fund["exposure"] * nation["deaths"] / nation["exposure"]
    for others in (("year", "age"), ("population", "age")):
        assert (abs((fund["deaths"] - expected).sum(others)) < 4 * np.sqrt(expected.sum(others))).all()
