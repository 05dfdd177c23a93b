"""The checks on a request to fit, which need no data."""

import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from mortjax.errors import ModelWarning, warn
from mortjax.inference.engines import classical
from mortjax.modelling.checks import check_choice, check_count
from mortjax.modelling.model import Model
from mortjax.results.outcome import Outcome
from mortjax.runtime import compile as runtime
from mortjax.runtime.cancellation import deferring_interrupts
from mortjax.runtime.parallel import BATCHINGS

OWN_ESTIMATORS = ("two_stage", "moments")
SAMPLERS = ("nuts", "gibbs", "pmmh")
BAYESIAN = (*SAMPLERS, "laplace")
RESUMABLE = (*SAMPLERS, "saem")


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


def check_settings(
    model: Model, method: str, precision: str, checkpoint: Any = None, batching: str = "auto"
) -> None:
    """Refuse a precision, a checkpoint or a batching that the model or the method does not allow."""
    check_choice("batching", batching, BATCHINGS)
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


def warn_of_idle_priors(model: Model, method: str) -> None:
    """Warn of priors that this method would not use."""
    if model.priors and method not in BAYESIAN and (method in OWN_ESTIMATORS or not model.penalised):
        samplers = [name for name in model.methods if name in SAMPLERS]
        cure = f"Use method={samplers[0]!r}" if samplers else "Leave priors= out"
        bounds = ", beyond any bounds that they set" * (method not in OWN_ESTIMATORS)
        warn(
            f"The priors on {', '.join(model.priors)} have no effect under method={method!r}{bounds}. {cure}, "
            "or hold a parameter with fixed=.",
            ModelWarning,
            stacklevel=4,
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
