"""What is usual for a trend at each age. ``models/smooth-trend.md`` says which data chose these numbers."""

from typing import NamedTuple

import numpy as np

#: The ages at which a ``ByAge`` gives its values. Between them its log is linear, and above them it is constant.
AGES = (0.0, 20.0, 45.0, 70.0, 90.0)
#: The long-run slope at some ages, as a multiple of that at ages 55 to 75.
_LONG_RUN = {5: 2.45, 15: 1.55, 25: 1.4, 35: 1.25, 45: 1.1, 55: 1, 75: 1, 85: 0.7, 92: 0.45, 97: 0.27, 110: 0}


class ByAge(NamedTuple):
    """A positive quantity at each of ``AGES``. A parameter that sets its size stands for its value at 70."""

    infant: float
    young: float
    middle: float
    old: float
    oldest: float

    def at(self, ages: np.ndarray) -> np.ndarray:
        """Its values."""
        return np.exp(np.interp(ages, AGES, np.log(self)))

    def shape(self, ages: np.ndarray) -> np.ndarray:
        """Its values as multiples of that at 70."""
        return self.at(ages) / self.old


class Field(NamedTuple):
    """The priors of a random curve over age that is drawn anew each year."""

    spacing: float  # years of age between knots
    sd: ByAge  # the median of its standard deviation
    spread: float  # the sd of the log of that
    young_spread: float  # the same, for a further factor at young ages
    length: tuple[float, float]  # the median of its length scale in years of age, and the sd of its log


class Design(NamedTuple):
    """The three fields of a surface, and how it starts and reverts."""

    level: Field
    slope: Field
    shock: Field
    first_slope_sd: ByAge
    #: The share of the gap to its long-run value that the slope closes in a year at 70.
    slope_reversion: float
    #: The same for the level. One that reverts does so to zero, and then has no long-run slope.
    level_reversion: float = 0.0


#: Among the young, trends turn sharply and pass quickly. This is the pace of reversion, as a multiple of that at 70.
PASSING = ByAge(1.7, 3.5, 1.3, 1.0, 1.0)
#: A whole population's trend.
TREND = Design(
    Field(7.0, ByAge(0.024, 0.032, 0.005, 0.004, 0.005), 0.6, 0.4, (6.0, 0.5)),
    Field(14.0, ByAge(0.008, 0.019, 0.006, 0.003, 0.0025), 0.25, 0.4, (30.0, 0.25)),
    Field(14.0, ByAge(0.011, 0.010, 0.010, 0.015, 0.024), 0.5, 0.7, (55.0, 0.4)),
    ByAge(0.035, 0.035, 0.02, 0.02, 0.012),
    0.1,
)
#: One population's deviation from a common trend.
DEVIATION = Design(
    Field(7.0, ByAge(0.016, 0.016, 0.008, 0.007, 0.007), 0.7, 0.5, (15.0, 0.5)),
    Field(14.0, ByAge(0.0014, 0.0014, 0.0009, 0.0007, 0.0007), 0.5, 0.4, (40.0, 0.3)),
    Field(14.0, ByAge(0.012, 0.012, 0.008, 0.008, 0.01), 0.7, 0.5, (40.0, 0.5)),
    ByAge(0.003, 0.003, 0.003, 0.003, 0.003),
    0.1,
    0.02,
)
#: The normal prior of the long-run slope at ages 55 to 75.
LONG_RUN_SLOPE = (-0.016, 0.0055)
FIRST_SLOPE_LENGTH = 45.0


def long_run_shape(ages: np.ndarray) -> np.ndarray:
    """The long-run slope as a multiple of that at ages 55 to 75."""
    return np.interp(ages, list(_LONG_RUN), list(_LONG_RUN.values()))
