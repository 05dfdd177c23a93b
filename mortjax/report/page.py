"""A study as one HTML page that needs no network and runs no script."""

from collections.abc import Callable
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from mortjax import __version__
from mortjax.data.labels import span_label
from mortjax.data.selection import split_populations
from mortjax.data.summary import describe
from mortjax.plots.canvas import one_population, subject
from mortjax.report import figures
from mortjax.report.ranking import ranking
from mortjax.report.scope import extent
from mortjax.report.script import script
from mortjax.report.study import Study, first_scored

_YEARS_SHOWN = 4


def template(name: str, reword: Callable[[str], str], **filters: Any) -> jinja2.Template:
    """A page's template, which escapes all text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mortjax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"advice": reword, **filters}
    return environment.get_template(name)


def render(study: Study, reading: str, reword: Callable[[str], str] = str) -> str:
    """The page. ``reading`` is the Python that reads the data, and ``reword`` adapts advice to the reader."""
    data, populations = study.scope.fitted, answers(study)
    return template("page.html", reword).render(
        study=study,
        version=__version__,
        title=populations[next(iter(populations))]["title"] if len(populations) == 1 else _joint_title(study),
        years=extent(data, "year"),
        start=int(study.period["year"][0]),
        step=int(data["year_width"][0]),
        level=f"{100 * study.settings.level:g}%",
        interest=f"{100 * study.settings.interest:g}%",
        simulated=data.attrs.get("source", "").startswith("simulated by mortjax"),
        source=data.attrs.get("source", ""),
        notes=data.attrs.get("notes", "").splitlines(),
        populations=[
            answer | {"pictures": figures.of_population(study, name)} for name, answer in populations.items()
        ],
        described=describe(data).to_dict("index"),
        ranking={} if study.scores is None else ranking(study.scores).to_dict("index"),
        first_scored=first_scored(data, study.annuity["age"].values.tolist()),
        backtest_pictures=figures.of_backtest(study),
        findings=study.best.findings.to_dict("records"),
        script=script(study, reading),
    )


def answers(study: Study) -> dict[str, dict[str, Any]]:
    """For each population its title, and each figure as the text of a median and of an interval."""
    level, years = study.settings.level, study.period["year"].values
    shown = years[np.unique(np.linspace(0, len(years) - 1, _YEARS_SHOWN).round().astype(int))]
    step = int(study.period["year_width"][0])
    found = {}
    for name in split_populations(study.scope.fitted):
        period, cohort, annuity = (
            one_population(x, name) for x in (study.period, study.cohort, study.annuity)
        )
        found[name] = {
            "title": subject(one_population(study.scope.fitted, name)),
            "cohort": _by_age(cohort, level, 1),
            "annuity": _by_age(annuity, level, 2),
            "period": {span_label(year, step): _by_age(period.sel(year=year), level, 1) for year in shown},
        }
    return found


def _by_age(draws: xr.DataArray, level: float, digits: int) -> dict[int, tuple[str, str]]:
    points = draws.quantile([0.5, (1 - level) / 2, (1 + level) / 2], ("chain", "draw")).transpose("age", ...)
    return {
        int(age): (f"{median:.{digits}f}", f"{lower:.{digits}f} to {upper:.{digits}f}")
        for age, (median, lower, upper) in zip(draws["age"].values, points.values, strict=True)
    }


def _joint_title(study: Study) -> str:
    data = study.scope.fitted
    names = data["population"].values.tolist()
    if set(names) <= {"female", "male", "total"} and "label" in data.attrs:
        return data.attrs["label"]
    return ", ".join(names) if len(names) <= 3 else f"{len(names)} populations"
