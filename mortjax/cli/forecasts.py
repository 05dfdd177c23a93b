"""A fit and its forecast as a command delivers them: tidy tables, figures and a short summary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mortjax.actuarial.life_tables import life_expectancy
from mortjax.cli.outputs import drawing, suffixes
from mortjax.data.labels import span_label
from mortjax.data.plausibility import check_level
from mortjax.data.selection import split_populations
from mortjax.data.writing import write_csv
from mortjax.errors import noting
from mortjax.evaluation.comparison.criteria import criteria
from mortjax.forecasting.forecast import project
from mortjax.forecasting.jump_off import JUMP_OFFS
from mortjax.forecasting.verdict import verdict
from mortjax.inference.fit import fit
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.model import Model
from mortjax.plots import canvas, estimates, fans
from mortjax.report.shortlist import findings_of
from mortjax.results.files import save
from mortjax.results.groups import Result, data_of, group, record

FIGURES = ("life_expectancy", "rates", "parameters")
_PENSION_AGE = 65
_YEARS_PRINTED = 4


@dataclass(frozen=True)
class Projection:
    """What to forecast and report."""

    horizon: int = 30
    draws: int = 1000
    jump_off: str | None = None
    level: float = 0.95
    ages: Sequence[int] | None = None  # of life expectancy; by default the first, and 65
    figures: bool = True

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon)
        check_count("draws", self.draws, 2)
        if self.jump_off is not None:
            check_choice("jump_off", self.jump_off, JUMP_OFFS)
        check_level(self.level)


class Made(NamedTuple):
    """A fit, its forecast, and the forecast's life expectancy."""

    fit: Result
    forecast: Result
    expectancy: xr.DataArray
    projection: Projection
    warning: str  # why the forecast should not be used, if it should not
    cautions: str  # every other warning about the data, the fit and the life table


def make(
    model: Model, data: xr.Dataset, engine: Mapping[str, Any], projection: Projection, fitted: Result = None
) -> Made:
    """Fit with the options in ``engine``, which include the seed, unless that is ``fitted``; and forecast."""
    how = {"seed": engine["seed"], "precision": engine.get("precision", "float64")}
    held = data["age"].values.tolist()
    ages = projection.ages or sorted({held[0], _PENSION_AGE} & set(held))
    with noting() as notes:
        fitted = fit(model, data, **engine) if fitted is None else fitted
        out = project(fitted, projection.horizon, projection.draws, projection.jump_off, **how)
        expectancy = life_expectancy(out, ages)
    return Made(fitted, out, expectancy, projection, verdict(out), " ".join(sorted(notes)))


def write(made: Made, folder: Path) -> list[str]:
    """Write the fit, the tables and the figures, and give their names."""
    save(made.fit, folder / "fit.nc")
    data, level, written = data_of(made.fit), made.projection.level, ["fit.nc"]
    for name, draws in (
        ("rates", group(made.forecast, "predictions")["rate"]),
        ("life_expectancy", made.expectancy),
    ):
        written.append(write_csv(_intervals(draws, data, level), folder / f"{name}.csv"))
    levels = sorted({p for p in (0.5, 0.8) if p < level} | {level})
    populations = split_populations(data) if made.projection.figures else {}
    for name, suffix in suffixes(populations).items():
        with drawing(folder / f"life_expectancy{suffix}.png", written) as figure:
            future = canvas.one_population(made.expectancy.isel(age=0), name)
            fans.expectancy_fan(future, canvas.one_population(data, name), levels, figure.subplots())
        with drawing(folder / f"rates{suffix}.png", written) as figure:
            fans.rates(made.forecast, population=name, levels=levels[-2:], ax=figure.subplots())
    if populations and estimates.curve_names(group(made.fit, "posterior")):
        with drawing(folder / "parameters.png", written) as figure:
            estimates.parameters(made.fit, level=level, figure=figure)
    return written


def summary(made: Made, name: str) -> str:
    """How the fit went, and life expectancy in a few of the years."""
    measures = criteria(made.fit)
    state = "converged" if measures["converged"] else "NOT converged"
    shown = [f"{label} {measures[key]:{form}}" for key, label, form in _MEASURES if key in measures]
    years, step = made.expectancy["year"].values, int(made.expectancy["year_width"][0])
    chosen = years[np.unique(np.linspace(-0.5, len(years) - 1, _YEARS_PRINTED).astype(int))]
    table = _intervals(made.expectancy.sel(year=chosen), data_of(made.fit), made.projection.level)
    table["text"] = [f"{row.median:.1f} ({row.lower:.1f}-{row.upper:.1f})" for row in table.itertuples()]
    wide = table.pivot_table("text", ["population", "year"], "age", aggfunc="first", sort=False)
    wide = wide.rename(columns="at age {}".format).rename_axis(columns=None).reset_index()
    wide["year"] = [span_label(year, step) for year in wide["year"]]
    if wide["population"].nunique() == 1:
        del wide["population"]
    return (
        f"{name} by {record(made.fit)['method']}: {', '.join([state, *shown])}\n\n"
        f"Period life expectancy: median ({100 * made.projection.level:g}% interval)\n"
        f"{wide.to_string(index=False)}"
    ) + "\n\nDo not use these figures as they stand: see the warning." * bool(made.warning)


def notes(model: Model, made: Made) -> list[str]:
    """Where an odd last year, such as one of a pandemic, falls short of a warning."""
    found, several = findings_of(model, made.forecast), "population" in made.expectancy.dims
    lesser = found[(found["check"] == "last_year") & ~found["serious"]]
    return [f"Note: {f'{row.population}: ' * several}{row.advice}" for row in lesser.itertuples()]


_MEASURES = (
    ("loglik", "log-likelihood", ".1f"),
    ("r_hat", "largest R-hat", ".3f"),
    ("ess", "smallest ESS", ".0f"),
    ("divergences", "divergences", ".0f"),
)


def _intervals(draws: xr.DataArray, data: xr.Dataset, level: float) -> pd.DataFrame:
    """One row for each population, year and age."""
    populations = split_populations(data)
    values = draws.values.reshape(-1, len(populations) * draws.sizes["year"] * draws.sizes["age"])
    cells = {"population": list(populations), "year": draws["year"].values, "age": draws["age"].values}
    table = pd.MultiIndex.from_product(list(cells.values()), names=list(cells)).to_frame(index=False)
    if "sex" in data.coords:
        table.insert(
            1, "sex", table["population"].map({name: one["sex"].item() for name, one in populations.items()})
        )
    table["mean"] = values.mean(axis=0)
    table[["median", "lower", "upper"]] = np.quantile(
        values, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0
    ).T
    return table.assign(level=level)
