import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure

import mortjax as mj
from mortjax.cli import commands, main
from mortjax.data.writing import file_names
from mortjax.models.catalogue import CATALOGUE

pytestmark = pytest.mark.newest

SMALL = ["--ages", "60-79", "--years", "2005-2019", "--horizon", "5", "--draws", "200"]


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(commands, "start_quickly", lambda: None)
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_help_imports_nothing_heavy():
    code = "import sys, mortjax.cli; print(*{'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_forecast_writes_what_python_gives(run, tmp_path):
    result = run("forecast", *SMALL, "--seed", "3", "--level", "0.9", "--out", "o")
    assert result.exit_code == 0 and "Simulated example" in result.stdout and not result.stderr
    assert {path.name for path in (tmp_path / "o").glob("*.png")} == {
        "life_expectancy.png",
        "rates.png",
        "parameters.png",
    }
    out = mj.forecast(mj.load("o/fit.nc"), 5, draws=200, seed=3)
    for name, draws in (
        ("rates", out["predictions"]["rate"]),
        ("life_expectancy", mj.life_expectancy(out, [60, 65])),
    ):
        table = pd.read_csv(f"o/{name}.csv").set_index(["year", "age"])
        expected = draws.quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_series().unstack("quantile")
        assert table.index.equals(expected.index)
        np.testing.assert_allclose(table[["lower", "median", "upper"]], expected, rtol=1e-6)
    assert f"{table.loc[(2024, 65), 'median']:.1f} (" in result.stdout


def test_a_figure_from_another_run_is_named_and_kept(run, tmp_path):
    for name in ("rates.png", "rates_SWE.png", "logo.png"):
        (tmp_path / name).write_text("old")
    assert run("forecast", *SMALL, "--out", ".").stdout.endswith("left as they were: rates_SWE.png\n")
    assert (tmp_path / "rates_SWE.png").read_text() == "old"


def test_names_stay_text_everywhere(run, tmp_path):
    names = ["=1+1", "../a/b", "Österreich"]
    data = mj.example_data(ages=(60, 79), years=(2005, 2019), populations=names)
    data.to_dataframe()[["deaths", "exposure"]].to_csv("table.csv")
    assert run("forecast", "table.csv", *SMALL, "--out", "o").exit_code == 0
    assert pd.read_csv("o/rates.csv")["population"].unique().tolist() == ["'=1+1", *names[1:]]
    assert mj.load("o/fit.nc")["posterior"]["population"].values.tolist() == names
    drawn = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("rates*.png")}
    assert drawn == {"o/rates_1_1.png", "o/rates_a_b.png", "o/rates_Österreich.png"}


def test_file_names_never_collide():
    safe = file_names(["a/b", "a b", "A_B", "a_b-2", "..", "", "x" * 300, "x" * 301])
    assert len({name.casefold() for name in safe.values()}) == 8
    assert all(name and len(name) < 60 and "." not in name and "/" not in name for name in safe.values())


def test_backtest(run, tmp_path):
    how = ["--ages", "60-79", "--origins", "2004,2014", "--window", "15", "--horizon", "5", "--draws", "200"]
    result = run("backtest", "--model", "LeeCarter:two_stage", *how, "--level", "0.8", "--out", "o")
    assert result.exit_code == 0 and (tmp_path / "o/coverage.png").exists()
    data = mj.example_data(ages=(60, 79))
    expected = mj.backtest(mj.models.LeeCarter(), data, origins=[2004, 2014], window=15, horizon=5, draws=200)
    np.testing.assert_allclose(pd.read_csv("o/scores.csv")["crps"], expected["crps"], rtol=1e-6)
    assert f"{expected['crps'].mean():.4g}" in result.stdout
    title = mj.plots.coverage(pd.read_csv("o/scores.csv"), ax=Figure().subplots()).get_title("left")
    assert title.startswith("Coverage of 80%")


def test_models_lists_the_catalogue(run):
    assert [line.split()[0] for line in run("models").stdout.splitlines()[1:]] == list(CATALOGUE)


def test_an_error_names_the_options_that_settle_it(run, tmp_path):
    rows = [
        f"{year},{age},{race},5,{900 + age + len(race)}"
        for year in (2000, 2001)
        for age in (0, 1)
        for race in ("A", "BB")
    ]
    (tmp_path / "t.csv").write_text("\n".join(["Year,Age,Race,Deaths,Exposure", *rows]))
    refused = run("describe", "t.csv")
    assert refused.exit_code == 1
    for cure, deaths in (
        ("--where 'Race=A'", 20),
        ("--sum-over 'Race'", 40),
        ("--column 'population=Race'", 20),
    ):
        assert cure in refused.stderr
        assert run("describe", "t.csv", *cure.replace("'", "").split()).stdout.split()[-1] == str(deaths)
    assert run("describe", "t.csv", "--sum-over", "Race", "--plot", "map.svg").exit_code == 0
    assert "<svg" in (tmp_path / "map.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere", "no file or folder 'nowhere'"),
        ("--model lee-cartr", "Did you mean 'lee-carter'"),
        ("--method moments", "Its methods are two_stage"),
        ("--option factor=2", "Did you mean 'factors'"),
        ("--option factors=two", "factors must be a whole number"),
        ("--fit start=2", "Did you mean starts"),
        ("--ages old", "not a range"),
        ("--ages 0-200", "--ages 0-200 reaches past"),
        ("--sex robot", "Unknown sex 'robot'"),
        ("--years 2018-2019", "Too few years"),
        ("--sheet one", "no data were named"),
        (f"--out {os.devnull}/o", "Cannot write results"),
    ],
)
def test_refusals(run, arguments, message):
    result = run("forecast", *arguments.split())
    assert result.exit_code != 0 and message in result.stderr


def test_the_compilation_cache_outlives_the_process(tmp_path):
    code = "from mortjax.runtime.compile import compiled; compiled(lambda x: -x)(1.0)"
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    subprocess.run(
        [sys.executable, "-c", code],
        env=environment | {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)},
        check=True,
    )
    assert list(tmp_path.rglob("mortjax/jax/*"))


@pytest.mark.slow
def test_the_doctor_checks_both_precisions(run):
    result = run("doctor")
    assert result.exit_code == 0 and result.stdout.count("agrees with the CPU") == 2


def test_a_pandemic_year_is_noted(run):
    data = mj.example_data(ages=(60, 79), years=(2005, 2019))
    data["deaths"][-1] *= 1.15
    data.to_dataframe()[["deaths", "exposure"]].to_csv("table.csv")
    noted = run("forecast", "table.csv", *SMALL)
    assert (
        re.search(r"Note: Deaths in 2019 are 1\d% above .* --skip-years 2019", noted.stdout)
        and not noted.stderr
    )


def test_an_incomplete_year_is_warned_of_in_flags_and_can_be_skipped(run, tmp_path):
    data = mj.example_data(ages=(60, 79), years=(2005, 2019))
    data["deaths"][-1] *= 0.4
    data.to_dataframe()[["deaths", "exposure"]].to_csv("table.csv")
    warned = run("forecast", "table.csv", *SMALL)
    assert warned.stderr.count("Warning") == 1 and "--skip-years 2019" in warned.stderr
    assert "Do not use these figures" in warned.stdout
    cured = run("forecast", "table.csv", *SMALL, "--skip-years", "2010-2011,2019", "--out", "o")
    assert cured.exit_code == 0 and not cured.stderr
    weight = mj.load("o/fit.nc")["constant_data"]["weight"].sum("age")
    assert weight["year"].values[weight.values == 0].tolist() == [2010, 2011, 2019]
    assert "2005 to 2019" in run("forecast", "table.csv", *SMALL, "--skip-years", "2020").stderr

    job = "[data]\nsource = 'table.csv'\n[models.lee-carter]\n[forecast]\nhorizon = 5\nfigures = false"
    for start, problem in (("", "Warning: Deaths in 2019"), ("skip_years = [2019]\n", "")):
        (tmp_path / "job.toml").write_text(start + job)
        assert mj.run_job("job.toml", out=f"job{len(start)}")["problem"][0][:23] == problem
