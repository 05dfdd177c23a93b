"""Life expectancy and annuities on plain arrays, for ``jax.jit``, ``jax.grad`` and ``jax.vmap``.

They use the same table as the labelled functions. Being traceable, they cannot check the rates.
"""

from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from mortjax.data.labels import parse_sex
from mortjax.lifetables.closure import Closure
from mortjax.lifetables.contingencies import present_value, year_of_annuity
from mortjax.lifetables.rules import Rules, columns, male_share
from mortjax.lifetables.table import Grid, closed_table, single_age_table

__all__ = ["annuity", "life_expectancy"]


def life_expectancy(rates: Any, first_age: int | None = None, *, sex: str = "total") -> Array:
    """Life expectancy at the first age, in years.

    Parameters
    ----------
    rates : array (..., age)
        Central death rates by single ages, per person-year.
    first_age : int, optional
        The first of those ages. With it, Kannisto's curve closes the table and infants have their own rule, as in
        ``mortjax.life_expectancy``. Without it, the last rate holds at all older ages.
    sex : {"female", "male", "total"}
        For the infants' rule.

    Returns
    -------
    array (...)
    """
    rates, grid = _table(rates, first_age)
    return columns(closed_table(rates, grid), Rules(*grid.groups, male_share(parse_sex(sex))), jnp).Lx.sum(-1)


def annuity(rates: Any, interest: Any, first_age: int | None = None, *, frequency: int = 1) -> Array:
    """The value of one a year for life, paid in advance from the first age.

    Parameters
    ----------
    rates : array (..., age)
        The central death rates that the life meets, by single ages. For a cohort, pass its diagonal.
    interest : float or array (...)
        The effective annual rate, such as 0.02.
    first_age : int, optional
        As in `life_expectancy`.
    frequency : int
        The number of equal payments in a year.

    Returns
    -------
    array (...)
    """
    _check_whole("frequency", frequency, 1)
    mortality = single_age_table(*_table(rates, first_age))
    force = jnp.log1p(jnp.asarray(interest, float))[..., None]
    return present_value(mortality + force, year_of_annuity(mortality, force, 1 / frequency), growth=1.0)


def _check_whole(name: str, value: Any, least: int) -> None:
    if not (isinstance(value, Real) and float(value).is_integer() and float(value) >= least):
        raise ValueError(
            f"{name} must be a whole number of at least {least}, and not traced: it is {value!r}."
        )


def _table(rates: Any, first_age: int | None) -> tuple[Array, Grid]:
    _check_whole("first_age", first_age or 0, 0)
    if "age" in getattr(rates, "dims", ()):
        rates = rates.transpose(..., "age")
    rates = jnp.asarray(rates, float)
    if rates.ndim == 0:
        raise ValueError("The rates need a last axis of ages.")
    closure: Closure = "constant" if first_age is None else "kannisto"
    # Without a first age, any but zero keeps the infants' rule out.
    ages = (1 if first_age is None else first_age) + np.arange(rates.shape[-1])
    return rates, Grid(ages, np.where((ages == ages[-1]) & (first_age is None), np.inf, 1.0), closure)
