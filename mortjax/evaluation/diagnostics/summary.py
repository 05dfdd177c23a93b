"""``summary``: a fit on one page, as text or as HTML."""

import html
import textwrap
from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from mortjax.data.plausibility import check_level
from mortjax.data.summary import describe
from mortjax.evaluation.comparison.criteria import criteria
from mortjax.forecasting.check import check
from mortjax.inference.mcmc.diagnostics import rhat_and_ess
from mortjax.results.groups import Result, data_of, group, record
from mortjax.results.packing import DRAW
from mortjax.results.saved_model import from_json
from mortjax.results.saved_priors import replaced_priors

_CURVES = {"age", "year", "cohort"}
_CONVERGENCE = ["r_hat", "ess", "divergences", "converged"]
_MOST_ROWS, _MOST_NAMES, _WIDTH = 40, 6, 100


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """What ``summary`` found. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    title : str
        The model, the method and the data.
    parameters : pandas.DataFrame
        A row for each parameter that does not vary by age, year or cohort.
    note : str
        What the intervals are, and which parameters the table leaves out.
    criteria : pandas.Series
        The measures of fit from ``mortjax.criteria``.
    convergence : str
    findings : pandas.DataFrame
        The table of ``mortjax.check``.
    """

    title: str
    parameters: pd.DataFrame
    note: str
    criteria: pd.Series
    convergence: str
    findings: pd.DataFrame

    def _sections(self) -> dict[str, list[str | pd.DataFrame]]:
        """The content under each heading: paragraphs, and tables of text."""
        shown = self.parameters.head(_MOST_ROWS)
        table = shown.apply(lambda column: column.map(_FORMATS.get(column.name, _significant)))
        hidden = len(self.parameters) - len(shown)
        more = f"The attribute parameters holds {hidden} more rows. " * (hidden > 0)
        measures = (f"{name} {_measure(name, value)}" for name, value in self.criteria.items())
        several = self.findings["population"].nunique() > 1
        findings = [
            f"{'Serious: ' * row.serious}{f'{row.population}: ' * (several and bool(row.population))}{row.advice}"
            for row in self.findings[self.findings["check"] != "convergence"].itertuples()
        ]
        return {
            "Parameters": [*([table] if len(table) else []), more + self.note],
            "Criteria": [", ".join(measures)],
            "Convergence": [self.convergence],
            "Checks": [*findings] or ["mortjax.check finds no fault in the forecast."],
        }

    def __repr__(self) -> str:
        lines = [self.title]
        for heading, blocks in self._sections().items():
            texts = (textwrap.fill(b, _WIDTH) if isinstance(b, str) else b.to_string() for b in blocks)
            lines += ["", heading, *(textwrap.indent(text, "  ") for text in texts)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"]
        for heading, blocks in self._sections().items():
            parts.append(f"<h4>{heading}</h4>")
            parts += [
                f"<p>{html.escape(b)}</p>" if isinstance(b, str) else b.to_html(border=0) for b in blocks
            ]
        # These classes keep a notebook from reading dollar signs in a name as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def summary(fit: Result, level: float = 0.95) -> Summary:
    """Describe a fit: its model and data, its main parameters, its criteria, and any reason to doubt it.

    Parameters
    ----------
    fit : InferenceData or DataTree
        From ``fit``, ``bootstrap``, ``forecast`` or ``load``.
    level : float
        The probability of the parameters' central intervals.

    Returns
    -------
    Summary
        Print it for text; a notebook shows it as HTML. Its attributes ``parameters``, ``criteria`` and
        ``findings`` are pandas tables.
    """
    check_level(level)
    measures = criteria(fit)
    parameters, note = _parameters(fit, level)
    fitness = measures.drop(_CONVERGENCE, errors="ignore")
    return Summary(_title(fit), parameters, note, fitness, _convergence(fit, measures), check(fit))


def _title(fit: Result) -> str:
    attrs, data = record(fit), data_of(fit)
    model, table = from_json(attrs["model_json"]), describe(data)
    options = [
        f"{field.name}={getattr(model, field.name)!r}"
        for field in fields(model)
        if field.init and field.default is not MISSING and getattr(model, field.name) != field.default
    ]
    if priors := replaced_priors(attrs):
        options.append(f"priors for {', '.join(priors)}")
    names = ", ".join(table.index) if len(table) <= _MOST_NAMES else f"{len(table)} populations"
    sexes = [
        sex for sex in table["sex"].unique() if sex != "unknown" and sex not in names.replace(",", "").split()
    ]
    who = ", ".join([names, *sexes])
    ages, years = (" or ".join(table[column].unique()) for column in ("ages", "years"))
    return f"{attrs['model']}({', '.join(options)}) by {attrs['method']}: {who}, ages {ages}, years {years}"


def _parameters(fit: Result, level: float) -> tuple[pd.DataFrame, str]:
    posterior, errors, estimate = (
        group(fit, "posterior"),
        group(fit, "standard_errors"),
        record(fit)["estimate"],
    )
    curves = [str(name) for name, values in posterior.items() if _CURVES & set(values.dims)]
    columns = ["estimate", "sd", "lower", "upper", *["r_hat", "ess"] * (estimate == "posterior")]
    rows: dict[str, list[float]] = {}
    # Vectors come before matrices, which are longer and say less.
    for name, values in sorted(posterior.drop_vars(curves).items(), key=lambda item: item[1].ndim):
        for label, at in _elements(values):
            draws = values.isel(at).transpose(*DRAW).values
            if estimate == "point":
                error = errors[name].isel(at).item() if name in errors else np.nan
                reach = ndtri((1 + level) / 2) * error
                rows[label] = [draws.item(), error, draws.item() - reach, draws.item() + reach]
                continue
            rows[label] = [draws.mean(), draws.std(), *np.quantile(draws, [(1 - level) / 2, (1 + level) / 2])]
            if estimate == "posterior":
                judged = draws.shape[1] >= 4 and np.ptp(draws) > 0
                rows[label] += [x.item() for x in rhat_and_ess(draws[..., None])] if judged else [np.nan] * 2
    if estimate == "point":
        note = f"The {100 * level:g}% intervals are normal, from standard errors where the method gives them."
    else:
        note = f"These are the means and central {100 * level:g}% intervals of the draws."
    if curves:
        note += (
            f" mortjax.plots.parameters draws those that vary by age, year or cohort: {', '.join(curves)}."
        )
    return pd.DataFrame.from_dict(rows, "index", float, columns), note


def _elements(values: xr.DataArray) -> list[tuple[str, dict[Any, int]]]:
    """The label and the position of each element of a parameter. A correlation is listed once."""
    dims, found = [dim for dim in values.dims if dim not in DRAW], []
    for index in np.ndindex(*(values.sizes[dim] for dim in dims)):
        if str(values.name).startswith("correlation") and len(index) > 1 and index[-2] >= index[-1]:
            continue
        labels = ", ".join(str(values[dim].values[i]) for dim, i in zip(dims, index, strict=True))
        found.append(
            (f"{values.name}[{labels}]" if dims else str(values.name), dict(zip(dims, index, strict=True)))
        )
    return found


def _convergence(fit: Result, measures: pd.Series) -> str:
    text = "The fit converged."
    if not measures["converged"]:
        text = f"The fit has not converged. {record(fit).get('problem', '')}".strip()
    if "r_hat" in measures:
        sizes = group(fit, "posterior").sizes
        text += (
            f" Over {sizes['chain']} chains of {sizes['draw']} draws, the highest R-hat is {measures['r_hat']:.3f} "
            f"and the lowest effective sample size is {measures['ess']:.0f}."
        )
    if "divergences" in measures:
        text += f" Divergent transitions: {measures['divergences']:.0f}."
    return text


def _significant(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.4g}"


def _measure(name: Any, value: float) -> str:
    return f"{value:.0f}" if name.startswith("n_") else f"{value:.4f}" if abs(value) < 10 else f"{value:.1f}"


_FORMATS = {
    "r_hat": lambda value: "" if np.isnan(value) else f"{value:.3f}",
    "ess": lambda value: "" if np.isnan(value) else f"{value:.0f}",
}
