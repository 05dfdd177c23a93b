"""``fit``: one model, some data, any engine."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from mortjax.data.plausibility import warn_of_units
from mortjax.inference.fitting import Fitting
from mortjax.inference.request import RESUMABLE
from mortjax.modelling.checks import check_choice
from mortjax.modelling.model import Model
from mortjax.results.groups import Result
from mortjax.runtime.progress import progress_bar


def fit(
    model: Model,
    data: xr.Dataset,
    method: str | None = None,
    *,
    seed: int = 0,
    fixed: Mapping[str, Any] | None = None,
    weights: Any = None,
    precision: str = "float64",
    batching: str = "auto",
    progress: bool | None = None,
    log_likelihood: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    on_error: str = "raise",
    **options: Any,
) -> Result:
    """Fit a model to deaths and exposures.

    Parameters
    ----------
    model : Model
        Such as ``mortjax.models.LeeCarter()``. One for a single population is fitted to each on its own.
    data : xarray.Dataset
        ``deaths`` and ``exposure`` over ``([population], year, age)``.
    method : {"two_stage", "moments", "mle", "saem", "gibbs", "pmmh", "nuts", "laplace"}, optional
        One of ``model.methods``; by default the first.
    seed : int
        The same seed gives the same result.
    fixed : mapping of str to float or array, optional
        Parameters to hold at given values.
    weights : mapping of int to float, DataArray or array ([population], year, age), optional
        Each year's or each cell's weight, in the likelihood and in the time series. Zero leaves it out, as in
        ``{2020: 0}``. A year that a mapping does not name has a weight of one.
    precision : {"float64", "float32"}
        Single precision is for devices that lack double precision, or are slow at it.
    batching : {"auto", "vmap", "threads"}
        Whether populations, chains and starts run as one batch over the devices, or side by side on threads.
        By default a CPU uses threads, and any other device a batch.
    progress : bool, optional
        Whether to show a progress bar, for a sampler, ``saem``, or several populations by ``mle``. By default it
        shows in terminals and notebooks.
    log_likelihood : bool
        Whether to keep the pointwise log-likelihood, which takes 8 bytes a draw and cell.
    checkpoint : str or path, optional
        A file in which ``nuts``, ``gibbs``, ``pmmh`` and ``saem`` save their state. The same call resumes from it.
    on_error : {"raise", "skip"}
        Whether a population that cannot be fitted on its own ends the call, or is left out of the result with a
        warning. The result's attribute ``skipped`` then holds each name and reason, as JSON.
    **options
        The engine's, such as ``chains``, ``draws`` and ``warmup``. See ``docs/engines.md``.

    Returns
    -------
    InferenceData or DataTree
        An ArviZ result. A point estimate is a posterior of one draw.

    Warns
    -----
    ConvergenceWarning
        With what to try, if the optimiser or the chains have not converged.

    Raises
    ------
    MemoryError
        Before the work starts, if the options ask for more memory than this process may use.
    """
    check_choice("on_error", on_error, ("raise", "skip"))
    fitting = Fitting(
        model, data, method, seed, fixed, weights, precision, batching, log_likelihood, checkpoint, **options
    )
    warn_of_units(fitting.data)
    label = f"{type(model).__name__} by {fitting.method}"
    is_long = fitting.method in RESUMABLE or (fitting.method == "mle" and fitting.count > 1)
    with fitting.running(), progress_bar(label, fitting.count, progress if is_long else False) as tick:
        fits, failures = fitting.run(on_error, tick)
    return fitting.result(fits, failures)
