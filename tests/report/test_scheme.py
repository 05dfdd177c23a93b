import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import mortjax as mj
from mortjax.cli import main
from mortjax.cli import scheme as command
from mortjax.report.scheme import work
from mortjax.report.scheme.membership import read_membership
from tests import schemes
from tests.report.browsing import check_page

BANDS = {"high": "=1+1", "low": "<script>document.title='run'</script>"}


@pytest.fixture
def scheme(monkeypatch, tmp_path):
    """Run ``mortjax scheme`` in a new folder, which holds a table and some members."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "start_quickly", lambda: None)
    table = schemes.records(np.random.default_rng(0), 800).replace({"band": BANDS})
    table.assign(sex="M", surname=[f"Surname{i}" for i in range(800)]).to_csv("members.csv", index=False)
    q = -np.expm1(-schemes.law().to_series())
    pd.DataFrame({"female": 0.7 * q, "male": q}).melt(
        var_name="sex", value_name="qx", ignore_index=False
    ).to_csv("table.csv")
    return lambda *words: CliRunner().invoke(
        main, ["scheme", *map(str, words), "--out", "out"], catch_exceptions=False
    )


TABLE = ("--reference", "table.csv", "--base-year", 2015, "--improvements", 0.01, "--date", "2020-01-01")


def sheet(name):
    return pd.read_excel("out/scheme.xlsx", name, header=None, index_col=0, engine="openpyxl")


def test_it_gives_the_functions_own_answer_and_no_personal_detail(scheme, tmp_path):
    assert scheme("members.csv", *TABLE, "--factor", "band", "--interest", "1=0.02,20=0.04").exit_code == 0

    table = pd.read_csv("members.csv")
    men = mj.basis(mj.read_table("table.csv", sex="male", year=2015), 2015, 0.01)
    fit = mj.graduate(table, men, ["sex", "band"], amount="pension", **schemes.STUDY)
    living = table[~table["dead"]]
    found = mj.value(
        living, mj.basis(fit, 2015, 0.01), {1: 0.02, 20: 0.04}, date="2020-01-01", **schemes.COLUMNS
    )
    summary = sheet("Summary")[1]
    assert summary["Liability"] == pytest.approx(found["liability"].mean().item())
    assert (summary["Members valued"], summary["Members died"]) == (len(living), table["dead"].sum())
    assert sheet("Members")[1][1:].sum() == pytest.approx(summary["Liability"])
    assert sheet("Members").index[1:].tolist() == (living.index + 2).tolist()
    assert sheet("Cash flows")[4][1:].sum() == pytest.approx(summary["Liability"])

    cells = [cell for one in openpyxl.load_workbook("out/scheme.xlsx") for row in one for cell in row]
    assert set(BANDS.values()) <= {cell.value for cell in cells} and all(
        cell.data_type != "f" for cell in cells
    )
    page = re.sub(r"base64,[^\"]*", "", (tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    assert "<script" not in page and "&lt;script" in page and f"{summary['Liability'] / 1e6:.2f}m" in page
    for text in (page, " ".join(str(cell.value) for cell in cells)):
        assert "Surname" not in text and not any(day in text for day in table["dob"])


def test_members_without_a_history_are_valued_on_the_table(scheme):
    table = pd.DataFrame(
        {"Date of birth": ["1955-01-01"], "Gender": ["F"], "Annual pension": [1000], "spouse_share": [0.5]}
    )
    table.to_csv("one.csv", index=False)
    result = scheme("one.csv", *TABLE, "--frequency", 1, "--factor", "Gender")
    assert result.exit_code == 0 and "--factor has no effect" in result.output
    rates = mj.basis(mj.read_table("table.csv", sex=["female", "male"], year=2015), 2015, 0.01)
    couple = mj.joint_annuity(
        *(rates.sel(population=x) for x in ("female", "male")), (65, 65), 0.02, 1, 0.5, year=2020
    )
    assert sheet("Summary")[1]["Liability"] == pytest.approx(1000 * couple.item())


def test_the_default_dates_ignore_planned_exits_and_slivers_of_a_year():
    table = pd.DataFrame(
        {
            "dob": ["1940-01-01", "1945-01-01", "1950-01-01"],
            "pension": 1,
            "start": "2000-01-01",
            "end": ["2019-12-30", "2090-01-01", ""],
            "status": ["dead", "deferred", "widow"],
        }
    )
    found = read_membership(table, {"retirement_age": 65}, None, death_codes=None, dayfirst=None, since=None)
    assert (found.date, found.account["valued"]) == ("2019-12-31", 2)
    assert found.study.years.tolist() == list(range(2010, 2020))


def members(**columns):
    table = pd.DataFrame({"dob": "1950-01-01", "pension": 1} | columns)
    return read_membership(table, {}, "2025-03-31", death_codes=None, dayfirst=None, since=None)


@pytest.mark.parametrize(
    ("dob", "start", "born"),
    [("13/05/23", "15/05/83", "1923-05-13"), ("03/05/1953", "05/15/2013", "1953-03-05")],
)
@pytest.mark.filterwarnings("ignore:.*two digits")
def test_the_entry_settles_the_century_and_the_order_of_a_birth(dob, start, born):
    assert members(dob=[dob], start=[start]).in_force.frame["dob"].item() == pd.Timestamp(born)


@pytest.mark.parametrize(
    ("improvements", "chosen", "year", "base_year"),
    [(None, None, 2025, 2021), (0.01, None, 2025, 2019), (0.01, None, 2020, 2019), (0.01, 2015, 2025, 2015)],
)
def test_given_improvements_start_before_a_pandemic(monkeypatch, improvements, chosen, year, base_year):
    monkeypatch.setattr(work, "first_sound", lambda *_: (None, []))
    nation = mj.example_data(ages=(60, 100), years=(2000, 2019))
    nation = nation.assign_coords(year=nation["year"].values + 2)
    nation["deaths"] = nation["deaths"].where(nation["year"] < 2020, 1.2 * nation["deaths"])
    given = work.Assumptions(0.02, 12, {}, improvements=improvements, base_year=chosen)
    assert work._trend(nation, year, given, print)[1] == base_year
    with pytest.raises(mj.DataError, match="no table for 2001"):
        work._trend(nation, 2001, given, print)


def test_the_nation_is_fitted_from_a_member_who_is_younger_than_the_spouse():
    terms = {"spouse_share": 0.5, "spouse_age_gap": 3}
    assert work._youngest(members(dob=["1980-10-01"]), terms, mj.example_data()) == 40


def test_the_base_year_chooses_among_a_few_tables(scheme):
    table = pd.read_csv("table.csv")
    pd.concat([table.assign(year=2015), table.assign(year=2016, qx=table["qx"] / 2)]).to_csv(
        "two.csv", index=False
    )
    pd.DataFrame({"dob": ["1955-01-01"], "sex": "M", "pension": 1}).to_csv("one.csv", index=False)
    assert scheme("one.csv", "--reference", "two.csv", *TABLE[2:]).exit_code == 0
    assert sheet("Table")[2][70] == pytest.approx(-np.expm1(-schemes.law().sel(age=70).item()) * 0.99**5)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"died_on": ["", "2020-01-03"]}, "'died_on' has a date, but is not read"),
        (
            {"status": ["pensioner", "Deferred"]},
            "'status' says deferred, but the pension is valued as in payment",
        ),
        (
            {"status": ["pensioner", "deferred"], "left": ["", "2010-01-01"]},
            "'status' .* out of the liability",
        ),
    ],
)
def test_a_column_that_contradicts_the_valuation_is_warned_of(columns, message):
    with pytest.warns(mj.DataWarning, match=f"in row 1, {message}"):
        members(**columns)


def test_no_doubtful_member_is_dropped_in_silence():
    with pytest.warns(mj.DataWarning, match="row 1, 'status' is read as a death with no date"):
        members(status=["pensioner", "D"])
    with pytest.raises(mj.DataError, match="row 0: the exit is before the entry"):
        members(start="2015-01-01", end=["2002-01-01", ""])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda table: table.assign(pension=table["pension"].mask(table.index == 3)),
            "line 5: 'pension' is blank",
        ),
        (lambda table: table.rename(columns={"dob": "geboren"}), "--birth"),
        (lambda table: table.drop(columns="pension"), "--amount"),
    ],
)
def test_a_fault_is_named_and_nothing_is_written(scheme, tmp_path, change, message):
    change(pd.read_csv("members.csv")).to_csv("members.csv", index=False)
    result = scheme("members.csv", *TABLE)
    assert result.exit_code == 1 and message in result.output and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("message", "advice"),
    [
        ("as in window=('2015-01-01', '2019-12-31').", "as in --since 2015-01-01 --date 2020-01-01."),
        ("Pass dayfirst=True or dayfirst=False.", "Pass --dayfirst or --monthfirst."),
        ("pass death_codes=['D', 'Died']", "pass --death-code 'D' --death-code 'Died'"),
        ("Give spouse_share=, or base_year=2012.", "Give --spouse-share, or --base-year 2012."),
    ],
)
def test_advice_names_options_that_the_command_has(message, advice):
    assert command.as_flags(message) == advice
    options = {name for one in command.scheme.params for name in (*one.opts, *one.secondary_opts)}
    assert set(re.findall(r"--[a-z-]+", advice)) <= options


@pytest.mark.slow
def test_with_no_arguments_it_finds_the_simulated_level(scheme):
    result = scheme()
    assert result.exit_code == 0 and "Warning" not in result.output
    # Some 2,400 deaths of equal amount give a standard error of 2% of the true 0.85.
    assert sheet("Summary")[1]["Actual / expected, by amounts"] == pytest.approx(0.85, abs=0.06)
    assert (sheet("Capital")[1:].to_numpy() > 0).all()


@pytest.mark.slow
def test_the_page_in_a_browser(scheme, browser, tmp_path):
    (tmp_path / "members.csv").rename(name := "<img src=x>.csv")
    assert scheme(name, *TABLE, "--factor", "band", "--spouse-share", 0.5).exit_code == 0
    page = check_page(browser, tmp_path / "out" / "report.html", images=6)
    assert page.title() == f"Pension liability: {name}" and BANDS["low"] in page.inner_text("#experience")
