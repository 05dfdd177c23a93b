"""A report's figures, drawn small enough to read on a phone and ready to embed in the page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mortjax.data.validation import observed_rates
from mortjax.plots import canvas, fans, fit_checks, heat_maps, scores
from mortjax.report.study import Study

_SIZE, _DPI = (4.8, 3.5), 180


class Picture(NamedTuple):
    """An image as a data URL, and what it shows."""

    source: str
    caption: str


def of_population(study: Study, name: str) -> dict[str, list[Picture]]:
    """The figures of the sections ``answer``, ``data`` and ``fit``."""
    data, level = canvas.one_population(study.scope.fitted, name), study.settings.level
    levels = sorted({p for p in (0.5, 0.8) if p < level} | {level})
    future = canvas.one_population(study.period, name).isel(age=-1)
    years = [
        year
        for year in data["year"].values[observed_rates(data).notnull().any("age")]
        if year not in study.scope.skipped
    ]
    pictures = {
        "answer": [
            picture(
                lambda ax: fans.expectancy_fan(future, data, levels, ax),
                f"Period life expectancy at {int(future['age']) or 'birth'}, observed and forecast.",
            ),
            picture(
                lambda ax: fans.rates(study.best.forecast, population=name, levels=[level], ax=ax),
                f"Death rates at some ages, observed and forecast, with {100 * level:g}% intervals.",
            ),
        ],
        "data": [
            picture(
                lambda ax: heat_maps.lexis(data, ax=ax),
                "Observed death rates. Grey cells are missing, and white cells have no deaths.",
            ),
            picture(
                lambda ax: heat_maps.improvement(data, ax=ax),
                "Smoothed yearly improvement. Blue is falling mortality, and a diagonal band is a cohort.",
            ),
        ],
        "fit": [
            picture(
                lambda ax: fit_checks.fitted(
                    study.best.fit, at=[years[0], years[-1]], population=name, level=level, ax=ax
                ),
                f"Fitted rates (lines) and observed (dots). The bands should hold {100 * level:g}% of the dots.",
            )
        ],
    }
    try:
        residuals = picture(
            lambda ax: heat_maps.residuals(study.best.fit, population=name, ax=ax),
            "Residuals. Red cells had more deaths than the model expects. A good fit leaves no pattern.",
        )
    except ValueError:  # a model that the user named may have none
        return pictures
    return pictures | {"fit": [*pictures["fit"], residuals]}


def of_backtest(study: Study) -> list[Picture]:
    """The scores and the coverage by horizon, if any window was scored."""
    table = study.scores
    if table is None or table["crps"].isna().all():
        return []
    return [
        picture(lambda ax: scores.skill(table, ax=ax), "Each model's error, by how far ahead it forecast."),
        picture(
            lambda ax: scores.coverage(table, ax=ax),
            "The share of outcomes inside each model's intervals. The dashed line is the share that they claim.",
        ),
    ]


def picture(draw: Callable[[Axes], Any], caption: str) -> Picture:
    """What ``draw`` draws, at the size of the page's figures."""
    figure = Figure(figsize=_SIZE, layout="constrained")
    ax = figure.subplots()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the page says what the data lack
        draw(ax)
    # The page names the population, in whatever script it is written. A legend at the side would take half a phone.
    ax.set_title("", loc="left")
    if beside := ax.get_legend():
        prefix = beside.get_title().get_text()
        labels = [f"{prefix} {text.get_text()}".strip() for text in beside.get_texts()]
        handles: Any = beside.legend_handles
        beside.remove()
        columns = len(labels) if sum(map(len, labels)) < 45 else 2 if max(map(len, labels)) > 12 else 3
        style = {"frameon": False, "fontsize": "small", "handlelength": 1.2, "columnspacing": 1.0}
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, **style)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_DPI, metadata={"Software": None})
    return Picture(f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}", caption)
