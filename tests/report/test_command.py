import html
import re
from pathlib import Path

import numpy as np
import pytest

import mortjax as mj
from mortjax.forecasting.findings import Findings

SMALL = ["--ages", "70-79", "--years", "2000-2019", "--draws", "200", "--origins", "2014"]


def page():
    return Path("out/report.html").read_text(encoding="utf-8")


def test_the_pages_python_remakes_its_numbers(report):
    result = report(*SMALL, "--model", "lee-carter", "--skip-years", 2010, "--interest", 0.03, "--seed", 4)
    assert result.exit_code == 0 and "Warning" not in result.stderr
    made = {}
    exec(html.unescape(re.search(r"<pre>(.*)</pre>", page(), re.DOTALL)[1]), made)
    np.testing.assert_allclose(mj.fitted_rates(made["fit"]), mj.fitted_rates(mj.load("out/fit.nc")))
    assert not made["fit"]["constant_data"]["weight"].sel(year=2010).any()
    lower, median, upper = mj.annuity(made["out"], 70, 0.03).quantile([0.025, 0.5, 0.975]).values
    for text in (page(), result.stdout):
        assert re.search(rf"{median:.2f} (<small>)?\({lower:.2f} to {upper:.2f}\)", text)
    scores = made["scores"].dropna(subset="crps")
    assert f"<td>{np.average(scores['crps'], weights=scores['cells']):.4f}</td>" in page()


def test_an_unsound_forecast_is_marked_at_the_top(report):
    data = mj.example_data(ages=(70, 79), years=(2000, 2019))
    data["deaths"].loc[{"year": 2019}] *= 0.4
    data.to_dataframe()[["deaths", "exposure"]].to_csv("table.csv")
    result = report("table.csv", *SMALL, "--model", "lee-carter", "--skip-none")
    assert "Do not use" in result.stdout and "--skip-years 2019" in result.stderr
    assert page().index("Do not use") < page().index('class="card"')


def test_the_terminal_says_all_that_the_page_warns_of(report, monkeypatch):
    monkeypatch.setattr("mortjax.report.study._WIDEST", 0.1)
    result = report(*SMALL, "--model", "lee-carter", "--horizon", 10)
    assert "do not improve after that" in page() and "Forecast with --horizon 41" in page()
    notices = re.findall(r'<p class="notice[^"]*">\s*(.*?)\s*</p>', page(), re.DOTALL)
    notices = [html.unescape(text) for text in notices if "These data are simulated" not in text]
    assert len(notices) > 1 and all(text in result.stdout + result.stderr for text in notices)
    assert re.search(r"Warning: The 95% interval for life expectancy at 70 in \d+ is", result.stderr)


def test_a_failed_write_leaves_the_earlier_page_and_its_fit(report):
    Path("out/report.html").mkdir(parents=True)  # so that the last step fails
    Path("out/fit.nc").write_text("earlier")
    result = report(*SMALL, "--model", "lee-carter")
    assert result.exit_code and "Could not write" in result.stderr
    assert Path("out/fit.nc").read_text() == "earlier"
    assert sorted(path.name for path in Path("out").iterdir()) == ["fit.nc", "report.html"]


@pytest.mark.slow
def test_a_fault_at_ages_that_are_not_valued_does_not_bring_back_lee_carter(report, monkeypatch):
    advice = "At age 0 the rate jumps."
    fault = Findings("jump", np.array([True]), True, lambda _: ("age 0", 2.0, advice))
    monkeypatch.setattr("mortjax.forecasting.verdict.CHECKS", [lambda evidence: fault])
    result = report(*SMALL)
    assert mj.load("out/fit.nc").attrs["model"] == "SmoothTrend" and advice in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--interest", "2"], "2% is 0.02"),
        (["--at", "120"], "from 0 to 100"),
        (["--horizon", "10"], "--horizon 41"),
        (["--model", "lee-karter"], "Did you mean"),
        (["--option", "clip=3"], "--model"),
        (["--skip-years", "1950"], "1950"),
    ],
)
def test_mistakes_are_named_before_any_fit(report, words, message):
    result = report(*words)
    assert result.exit_code and message in result.stderr and "Backtesting" not in result.stderr


def assert_sound(result, observed):
    """The forecast starts near the last observed life expectancy, and rises no faster than any has for long."""
    assert result.exit_code == 0 and "Do not use" not in result.stdout
    fit = mj.load("out/fit.nc")
    step = int(fit["observed_data"]["year_width"][0])
    years = mj.life_expectancy(mj.forecast(fit, 30 // step), 65).median(("chain", "draw"))
    assert abs(years[0] - observed) < 1.5 and 0 < years[-1] - years[0] < 7.5


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pytest.param("abridged", marks=pytest.mark.reproduction), "rates", "fund"])
def test_other_kinds_of_data_with_no_options(report, kind):
    nation = mj.example_data(sex="male")
    observed = mj.life_expectancy(nation, 65)[-1]
    if kind == "abridged":
        table = mj.group_ages(nation, [0, 1, *range(5, 100, 5)]).to_dataframe()[["deaths", "exposure"]]
    elif kind == "rates":
        table = (nation["deaths"] / nation["exposure"]).to_dataframe("rate")[["rate"]]
    else:
        columns = {"birth": "dob", "entry": "start", "exit": "end", "died": "status"}
        fund = mj.from_records(mj.example_records(nation, ratio=1), **columns, window=(2010, 2019))
        table = fund.to_dataframe()[["deaths", "exposure"]]
    table.to_csv("table.csv")
    assert_sound(report("table.csv"), observed)


@pytest.mark.slow
@pytest.mark.parametrize("country", ["SWE", "ISL", "USA"])
@pytest.mark.reproduction
def test_nations_with_no_options(report, hmd_dir, country):
    recent = mj.read_hmd(hmd_dir / country, ages=(0, 100), years=(2017, 2019))
    assert_sound(report(hmd_dir / country), mj.life_expectancy(recent, 65).mean())
