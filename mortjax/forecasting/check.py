"""``check``: every reason to doubt a fit or a forecast, as a table."""

import numpy as np
import pandas as pd

from mortjax.data.selection import split_populations
from mortjax.forecasting.forecast import project
from mortjax.forecasting.scenarios import held_still
from mortjax.forecasting.verdict import Finding, examine
from mortjax.results.groups import Result, data_of, group_names, record

_TRIAL_YEARS, _TRIAL_DRAWS = 30, 250


def check(result: Result) -> pd.DataFrame:
    """List the reasons to doubt a fit or a forecast. The checks are the same for every model.

    Parameters
    ----------
    result : InferenceData or DataTree
        From ``fit``, ``bootstrap``, ``forecast``, ``ensemble_forecast`` or ``load``. A fit is judged by a
        trial forecast of 30 years, in which any covariates keep their last values.

    Returns
    -------
    pandas.DataFrame
        One row for each finding, the serious ones first, and none if all is well: the name of the ``check``,
        the ``population``, ``where`` the fault lies, the ``value`` that was measured, the ``advice``, and
        whether it is ``serious`` enough for ``forecast`` to issue a ``ForecastWarning``.
    """
    problem, data = record(result).get("problem"), data_of(result)
    if "predictions" not in group_names(result):
        horizon = max(_TRIAL_YEARS // int(data["year_width"][0]), 1)
        result = project(result, horizon, _TRIAL_DRAWS, covariates=held_still(data, horizon))
    names = list(split_populations(data))
    found = [(names[index], finding) for index, finding in examine(result)]
    if problem:  # not serious, since the fit has warned of it already
        where = names[0] if len(names) == 1 else ""
        found.append((where, Finding("convergence", "the fit", np.nan, str(problem), False)))
    rows = [{"population": name, **finding._asdict()} for name, finding in found]
    columns = ["check", "population", "where", "value", "advice", "serious"]
    return pd.DataFrame(rows, columns=columns).astype({"value": float, "serious": bool})
