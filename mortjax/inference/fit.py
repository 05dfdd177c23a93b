"""``fit``: one model, some data, any engine."""

import functools
import importlib
import inspect
import json
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from difflib import get_close_matches
from typing import Any

import jax
import numpy as np
import xarray as xr

from mortjax.data.audit import fingerprint
from mortjax.data.plausibility import warn_of_units
from mortjax.data.validation import validate
from mortjax.errors import ConvergenceWarning, ModelWarning, NotFiniteError
from mortjax.inference.checkpoint import Checkpoint, saved_options
from mortjax.inference.driver import fit_all, stacks_to_fit
from mortjax.inference.engines import classical
from mortjax.inference.failures import report_skipped
from mortjax.inference.job import Job
from mortjax.inference.mcmc.diagnostics import diagnose
from mortjax.inference.sizes import require_room
from mortjax.inference.stages import run_in_stages
from mortjax.inference.weights import cell_weights
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.model import Model
from mortjax.modelling.populations import is_separate
from mortjax.modelling.primitives import RAW
from mortjax.modelling.protocols import Stackable, Staged
from mortjax.modelling.replay import Replayed, replay
from mortjax.modelling.stacks import Members
from mortjax.results.groups import Result
from mortjax.results.legacy.checkpoints import resumed
from mortjax.results.outcome import Outcome
from mortjax.results.packing import Fitted, pack
from mortjax.runtime import compile as runtime
from mortjax.runtime.cancellation import deferring_interrupts, deferring_sigterm, interruptible
from mortjax.runtime.parallel import BATCHINGS, batched_by, serial_blas
from mortjax.runtime.progress import progress_bar

OWN_ESTIMATORS = ("two_stage", "moments")
SAMPLERS = ("nuts", "gibbs", "pmmh")
BAYESIAN = (*SAMPLERS, "laplace")
RESUMABLE = (*SAMPLERS, "saem")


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
        Whether to show a progress bar. By default it shows in terminals and notebooks.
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
    method, engine, options = choose_engine(model, method, options)
    if isinstance(model, Staged):
        engine = functools.partial(run_in_stages, engine)
    check_count("seed", seed, least=0)
    check_settings(model, method, precision, checkpoint)
    check_choice("batching", batching, BATCHINGS)
    check_choice("on_error", on_error, ("raise", "skip"))
    _warn_of_idle_priors(model, method)
    data = validate(data, covariates=True)
    warn_of_units(data)
    held = fixed_values(fixed)
    separate, shares = is_separate(model, data), cell_weights(weights, data)
    count = data.sizes["population"] if separate else 1
    settings = {"method": method, "seed": int(seed), "precision": precision}
    if checkpoint is not None:
        model, named = resumed(model, saved_options(checkpoint, count))

    def fit_some(members: Members) -> Fitted:
        own = data.isel(population=members) if separate else data
        weight = shares[members] if separate and shares is not None else shares
        cells = model.cells(own, weight, stacked=True) if np.ndim(members) else model.cells(own, weight, held)
        years, saved = own.variables["year"].values, None
        if checkpoint is not None:
            identity, arrays = named | settings | options, (cells.counts[:3], cells.ages, years, held)
            saved = Checkpoint.of(checkpoint, int(members), identity, arrays)
            saved.read()  # refuses another run's file before any work
        job = Job(model, cells, years, int(seed), members, tick, saved)
        require_room(job, method, options, count, log_likelihood)
        if held and method in OWN_ESTIMATORS:
            job.unconstrain({})  # checks the values
        try:
            outcome = engine(job, **options)
        except FloatingPointError as error:
            raise NotFiniteError(
                f"{type(model).__name__} cannot describe the data of {years[0]}-{years[-1]}. {error}"
            ) from error
        grids = ["pointwise"] * bool(log_likelihood)
        replayed = replay(model, cells, outcome.draws.flat(), *grids, priors=method in BAYESIAN)
        return Fitted(members, cells, _judged(job, method, outcome, replayed), replayed)

    stacks = isinstance(model, Stackable) and method in OWN_ESTIMATORS and model.takes_stacks(**options)
    with (
        interruptible(),
        runtime.precision(precision),
        batched_by(batching),
        serial_blas(),
        nullcontext() if checkpoint is None else deferring_sigterm(),
        progress_bar(
            f"{type(model).__name__} by {method}", count, progress if method in RESUMABLE else False
        ) as tick,
    ):
        work = stacks_to_fit(data, shares) if separate and stacks and not held else range(count)
        fits, failures = fit_all(fit_some, work, data, separate, on_error)

    skipped = report_skipped(failures, count)
    if skipped:
        kept = np.flatnonzero(~np.isin(data["population"].values, list(skipped)))
        fits = [one._replace(members=np.searchsorted(kept, one.members)) for one in fits]
        data = data.isel(population=kept)
    attrs = settings | {
        **({"skipped": json.dumps(skipped)} if skipped else {}),
        **({"fixed": json.dumps({name: x.tolist() for name, x in held.items()})} if held else {}),
        **({} if shares is None else {"weights_hash": fingerprint(shares)}),
        "problem": next((one.outcome.problem for one in fits if one.outcome.problem), ""),
        "estimate": "posterior" if method in BAYESIAN else "point",
        "options": json.dumps(options, default=lambda value: np.asarray(value).tolist()),
    }
    with deferring_interrupts():  # the first result imports ArviZ
        result = pack(model, data, fits, attrs)
    for members, cells, outcome, replayed in (one for one in fits if not one.cells.stacked):
        where = f"{data.variables['population'].values[members]}: " if separate else ""
        for caution in model.cautions(cells, replayed.values):
            warnings.warn(where + caution, ModelWarning, stacklevel=2)
        if outcome.problem:
            warnings.warn(where + outcome.problem, ConvergenceWarning, stacklevel=2)
    return result


def choose_engine(
    model: Model, method: str | None, options: Mapping[str, Any]
) -> tuple[str, Callable[..., Outcome], dict[str, Any]]:
    """Check a request without fitting. Return the method, its engine, and its options with their defaults."""
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"Pass a model, not its class: {model.__name__}().")
    if not isinstance(model, Model):
        raise TypeError(
            f"The first argument must be a model, such as mortjax.models.LeeCarter(), not {type(model).__name__}."
        )
    method = model.methods[0] if method is None else method
    if method not in model.methods:
        raise ValueError(
            f"{type(model).__name__} cannot be fitted by method={method!r}. Its methods are {', '.join(model.methods)}."
        )
    engine: Callable[..., Outcome]
    if method in OWN_ESTIMATORS:
        engine = functools.partial(classical.run, method=method)
        known = list(inspect.signature(getattr(model, method)).parameters.values())[2:]
    else:  # imported late, so that a quick fit never loads BlackJAX
        with deferring_interrupts():
            engine = importlib.import_module(f".engines.{method}", __package__).run
        known = list(inspect.signature(engine).parameters.values())[1:]
    defaults = {parameter.name: parameter.default for parameter in known}
    for name in options.keys() - defaults.keys():
        hint = "".join(f" Did you mean {close}=?" for close in get_close_matches(name, defaults, 1))
        raise TypeError(
            f"method={method!r} has no option {name!r}.{hint} It takes: {', '.join(defaults) or 'none'}."
        )
    options = defaults | model.engine_options(method) | dict(options)
    for name, least in (
        ("chains", 1),
        ("draws", 1),
        ("warmup", 0),
        ("thin", 1),
        ("particles", 1),
        ("paths", 1),
    ):
        if options.get(name) is not None and np.ndim(options[name]) == 0:
            check_count(name, options[name], least)
    return method, engine, options


def check_settings(model: Model, method: str, precision: str, checkpoint: Any = None) -> None:
    """Refuse a precision or a checkpoint that the model or the method does not allow."""
    check_choice("precision", precision, runtime.PRECISIONS)
    if precision not in model.precisions:
        raise ValueError(
            f"float32 cannot serve this {type(model).__name__}: its likelihood needs more digits. "
            "Use precision='float64'."
        )
    if checkpoint is not None and method not in RESUMABLE:
        raise ValueError(
            f"method={method!r} keeps no checkpoint; {', '.join(RESUMABLE)} do. Leave checkpoint= out."
        )


def _warn_of_idle_priors(model: Model, method: str) -> None:
    if model.priors and method not in BAYESIAN and (method in OWN_ESTIMATORS or not model.penalised):
        samplers = [name for name in model.methods if name in SAMPLERS]
        cure = f"Use method={samplers[0]!r}" if samplers else "Leave priors= out"
        bounds = ", beyond any bounds that they set" * (method not in OWN_ESTIMATORS)
        warnings.warn(
            f"The priors on {', '.join(model.priors)} have no effect under method={method!r}{bounds}. {cure}, "
            "or hold a parameter with fixed=.",
            ModelWarning,
            stacklevel=3,
        )


def fixed_values(fixed: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """The argument ``fixed``, checked and as arrays."""
    if fixed is not None and not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must map parameters to values, as in {{'drift': -0.5}}, not {fixed!r}.")
    return {name: _fixed_value(name, value) for name, value in (fixed or {}).items()}


def _fixed_value(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError(
            f"The fixed value of {name!r} must be a finite number or an array of them, not {value!r}."
        )
    return array


def _judged(job: Job, method: str, outcome: Outcome, replayed: Replayed) -> Outcome:
    """Add the chains' diagnostics to an outcome, and refuse one that is not finite."""
    sites = replayed.values | replayed.derived
    if broken := [name for name, value in sites.items() if not np.isfinite(value).all()]:
        raise NotFiniteError(
            f"method={method!r} ended with values of {', '.join(broken)} that are not finite. {outcome.problem} "
            "Check the priors and fixed values, or fit a simpler model or a narrower range of ages."
        )
    if method not in SAMPLERS:
        return outcome
    shape = outcome.draws.latent.path.shape[:2]
    reported = {name: value for name, value in sites.items() if not name.endswith(RAW)}
    summary, faults = diagnose(
        jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), reported), outcome.stats
    )
    problem = outcome.problem
    if faults:
        advice = importlib.import_module(f".engines.{method}", __package__).advice(job, summary)
        problem = f"The chains have not converged: {'; '.join(faults)}. {advice} {problem}".strip()
    return outcome._replace(problem=problem, summary={**outcome.summary, **summary})
