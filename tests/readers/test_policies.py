import ast
import datetime
import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr
from openpyxl.utils.datetime import CALENDAR_MAC_1904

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


pytestmark = [
    pytest.mark.filterwarnings("ignore:.*no time at risk:mortjax.errors.DataWarning"),
    pytest.mark.lowest,
]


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


@pytest.fixture(scope="module")
def fund():
    return mj.example_records(mj.example_data(sex=["female", "male"], ages=(60, 100)), 4000)


def quietly(table, **how):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(?!.*no time at risk)", mj.DataWarning)
        return read(table, **{"window": (2010, 2019)} | how)


def advised(table, message, argument=None, **how):
    """The data, and the value that the warning gives for an argument."""
    with pytest.warns(mj.DataWarning, match=message) as caught:
        data = read(table, **{"window": (2010, 2019)} | how)
    said = " ".join(str(warning.message) for warning in caught)
    return data, argument and ast.literal_eval(re.search(rf"{argument}=([(\[].*?[)\]])", said)[1])


def test_a_death_just_after_the_exit_is_a_death(fund):
    dated = fund.assign(status=fund["end"])
    for days in (1, 31):
        data, _ = advised(dated.assign(end=fund["end"] - days * DAY), "up to 31 days after the exit")
        xr.testing.assert_equal(data, quietly(fund))
    late = small(status=["2014-03-01", "2014-01-01", None])
    assert advised(late, "row 10, the death is more than 31 days")[0]["deaths"].sum() == 1
    assert quietly(late.assign(end=[None, "2014-01-01", "2014-01-01"]))["deaths"].sum() == 2


@pytest.mark.parametrize("how", [{}, {"death_codes": "dead"}])
@pytest.mark.parametrize("blank", [None, "", "?"])
def test_an_exit_with_no_status_is_warned_of(how, blank):
    advised(small(status=["dead", blank, "lapsed"]), "row 11, there is an exit, but 'status' is blank", **how)
    quietly(small(status=["dead", blank, "lapsed"], end=["2014-01-01", None, "2014-01-01"]), **how)


def test_a_lapse_with_no_date_is_warned_of():
    advised(small(end=["2014-01-01", None, "2014-01-01"]), "row 11, 'status' says that the life left")


@pytest.mark.parametrize("word", ["Deceased", "death in service", "D", "Dec.", "Mort"])
def test_a_word_for_death_that_the_codes_miss(fund, word):
    table = fund.assign(status=fund["status"].mask((fund["status"] == "dead") & (fund.index % 3 == 0), word))
    _, codes = advised(table, "is not in death_codes=", "death_codes", death_codes="dead")
    xr.testing.assert_equal(quietly(table, death_codes=codes), quietly(fund))


def test_an_extract_that_covers_less_than_the_window(fund):
    later = fund["end"] > "2019-06-30"
    cut = fund.assign(end=fund["end"].mask(later), status=fund["status"].mask(later, "alive"))
    _, window = advised(cut, "at risk after that", "window")
    assert window[0] == "2010-01-01" and "2019-06-01" < window[1] <= "2019-06-30"
    xr.testing.assert_equal(quietly(cut, window=window), quietly(fund, window=window))
    purged = fund[~(fund["end"] < "2010-09-01")]
    _, window = advised(purged, "at risk before that", "window")
    assert "2010-09-01" <= window[0] < "2010-10-01" and window[1] == "2019-12-31"
    xr.testing.assert_equal(quietly(purged, window=window), quietly(fund, window=window))


@pytest.mark.parametrize("members", [30, 300, 3000])
def test_whole_extracts_raise_no_warning(members):
    nation = mj.example_data(sex="male", ages=(60, 100))
    for seed in range(10):
        quietly(mj.example_records(nation, members, seed=seed), amount="pension")


@pytest.mark.parametrize("pension", [99_999_999, 999_999.99, 12_345_600])
def test_an_outlying_amount_is_named(fund, pension):
    table = fund.assign(pension=fund["pension"].mask(fund.index == 7, pension))
    advised(table, "row 7, 'pension' is as much as .* correct it", amount="pension")


def counted_from(table, epoch):
    return table.assign(**{name: (table[name] - pd.Timestamp(epoch)).dt.days for name in DATES})


@pytest.mark.filterwarnings("ignore::pandas.errors.InvalidColumnName")
def test_counts_of_days_start_at_the_files_own_epoch(fund, tmp_path):
    table = fund[:60].assign(dob=fund["dob"].mask(fund.index == 0, pd.Timestamp("1960-01-01")))
    expected = quietly(table)
    counted_from(table, "1960-01-01").to_stata(tmp_path / "own.dta")
    counted_from(table, "1899-12-30").to_stata(tmp_path / "imported.dta")
    columns = counted_from(table, "1970-01-01")[[*DATES, "status"]].astype({"status": object})
    rdata.write_rds(tmp_path / "own.rds", columns)
    with pd.ExcelWriter(tmp_path / "mac.xlsx", engine="openpyxl") as book:
        book.book.epoch = CALENDAR_MAC_1904
        counted_from(table, "1904-01-01").assign(start=table["start"]).to_excel(book)
    for name, year in (("own.dta", 1960), ("imported.dta", 1899), ("own.rds", 1970), ("mac.xlsx", 1904)):
        xr.testing.assert_equal(advised(tmp_path / name, f"in days since {year}")[0], expected)


def test_dates_may_be_years_with_a_fraction(fund):
    table = fund[:200].assign(status=fund["end"].where(fund["status"] == "dead"))
    columns = table[[*DATES, "status"]].items()
    years = {name: x.dt.year + (x.dt.dayofyear - 1) / (365 + x.dt.is_leap_year) for name, x in columns}
    found = advised(table.assign(**years).round(dict.fromkeys(years, 3)), "years with a fraction")[0]
    xr.testing.assert_equal(found, quietly(table))
    assert found["deaths"].sum() > 0
    with pytest.raises(mj.DataError, match=r"cannot read '19\d\d\.\d+' under 'dob'"):
        quietly(table.assign(dob=table["dob"].dt.strftime("%Y.%m")))


def test_records_in_an_r_workspace(tmp_path):
    rows = {"dob": ["1950-01-01", "1951-01-01"], "start": "2018-01-01", "end": ["2019-01-01", "2019-07-02"]}
    table = pd.DataFrame(rows, dtype=object).assign(status=[0.0, 1.0])
    rdata.write_rda(tmp_path / "a.rda", {"other": pd.DataFrame({"x": [1.0]}), "records": table})
    data = quietly(tmp_path / "a.rda", window=None)
    assert data["deaths"].sum() == data["deaths"].sel(year=2019, age=68) == 1
    assert data["exposure"].sum() == pytest.approx(2 + 182 / 365)


def test_ages_at_entry():
    table = small(
        start=["2014-07-01", "2015-03-01", "2016-02-29"],
        end=["2018-10-01", None, "2019-01-01"],
        status=["Death", "Active", "Surrender"],
        age=[70, 60, 65],
        dob=["1944-07-01", "1955-03-01", "1951-02-28"],
    )
    data = quietly(table, birth=None, age_at_entry="age")
    xr.testing.assert_equal(data, quietly(table))
    assert data["deaths"].sel(year=2018, age=74) == 1
    assert data["exposure"].sel(year=[2018, 2019]).sum("age").values == pytest.approx([2 + 273 / 365, 1])
    halves = quietly(table[:1].assign(age=70.5), birth=None, age_at_entry="age")
    assert halves["exposure"].sel(age=70).sum() == pytest.approx(0.5, abs=1 / 365)


@pytest.mark.parametrize("seed", range(4))
def test_the_account_matches_a_count_row_by_row(seed):
    table, (first, last) = policies(seed, 200), (66, 72)
    expected = Counter()
    for row in table.itertuples():

        def is_studied(day, born=row.dob):
            age = day.year - born.year - ((day.month, day.day) < (born.month, born.day))
            return WINDOW[0] <= day <= WINDOW[1] and first <= age <= last

        days = (row.start + DAY * i for i in range(((row.end or WINDOW[1] + DAY) - row.start).days))
        if row.status == "dead" and is_studied(row.end):
            outcome = "died"
        elif not any(map(is_studied, days)):
            outcome = "left_out"
        else:
            outcome = "exited" if row.status == "lapsed" and is_studied(row.end) else "in_force"
        expected[{"F": "female", "M": "male"}[row.sex], outcome] += 1
    shown = mj.describe(read(table, by="sex", ages=(first, last)))
    outcomes = shown[["died", "exited", "in_force", "left_out"]]
    assert Counter(outcomes.stack().to_dict()) == expected
    assert outcomes.sum(axis=1).tolist() == shown["records"].tolist() == [100, 100]
    assert shown["died"].tolist() == shown["deaths"].tolist()
    reasons = re.findall(r"(\d+) for ", shown["notes"].iloc[0])
    assert sum(map(int, reasons)) == shown["left_out"].sum()


def test_slips_in_the_arguments(fund):
    advised(fund, "sex= leaves no life out. Split the lives with by='sex'", sex="male")
    advised(fund[fund["end"].isna()][:200], "by='pension' makes .* groups", by="pension")
    with pytest.warns(mj.DataWarning, match="ratio=0.85"):
        mj.example_records(mj.example_data(), 10, ratio=85)
    for how, message in (
        ({"sex": "sex"}, "name it in by="),
        ({"dayfirst": "no"}, "dayfirst= must be one of True, False"),
        ({"age_at_entry": "pension"}, "birth=, or else"),
        ({"birth": None, "age_at_entry": "pension"}, "not an age from 0 to 149"),
        ({"ages": (2010, 2019)}, "does not suit"),
    ):
        with pytest.raises(mj.DataError, match=message):
            read(fund, **how)


def test_letters_beside_a_column_of_sexes_are_not_sexes():
    table = pd.DataFrame(
        {"dob": "1950-01-01", "start": "2015-01-01", "end": "2016-06-01", "kind": ["M", "W"]}
    )
    how = {"birth": "dob", "entry": "start", "exit": "end", "died": "dead", "by": "kind"}
    alone, beside = (mj.from_records(table.assign(dead=True, **more), **how) for more in ({}, {"sex": "F"}))
    assert alone["population"].values.tolist() == ["female", "male"]
    assert beside["population"].values.tolist() == ["M", "W"]


def test_a_column_of_lists_is_taken_as_text():
    life = {"dob": "1950-01-01", "start": "2010-01-01", "end": "2012-01-01", "status": "dead"}
    records = pd.DataFrame([life | {"tags": tags} for tags in (["a"], ["a"], ["b"])])
    with pytest.warns(mj.DataWarning, match="rows 0, 1 are duplicates"):
        data = mj.from_records(records, **COLUMNS, by="tags")
    assert data["deaths"].sum(("year", "age")).to_series().to_dict() == {"['a']": 2, "['b']": 1}
