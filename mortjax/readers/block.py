"""One quantity, for one population and sex, by year and age."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Block:
    """``(year, age)`` values of "deaths", "exposure" or "rate"; or of "q" or "survivors", until converted."""

    quantity: str
    values: np.ndarray
    years: np.ndarray
    year_widths: np.ndarray
    ages: np.ndarray
    age_widths: np.ndarray
    source: str
    sex: str | None = None
    place: str | None = None
    country: str | None = None  # as the title has it
    ignored: tuple[str, ...] = ()  # columns
    kind: str = "central"  # of exposure, as the source gave it; "force" for rates that were probabilities
    final_age: float = np.inf  # of such rates: from here on, one that is missing stands for q = 1
    is_closed: bool = False  # the label of the last age says where it ends, as 65-69 does
    among_sexes: bool = False  # its table has males and females, even if only one was read
    areas: tuple[str, ...] = ()  # the parts of a country that all its rows name
    title: str = ""  # with the names of its sheet, its file and those parts
    breaks: np.ndarray | None = None  # a mask of the cells that start a new series


def period_widths(years: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Lengths for increasing periods, where ``stated`` gives none (NaN).

    Bare years in steps of five or ten mark periods of that length. At any other step they are single years.
    """
    steps = np.diff(years)
    if np.isnan(stated).all() and len(steps) > 1 and steps[0] in (5, 10) and (steps == steps[0]).all():
        return np.full(len(years), steps[0])
    return np.nan_to_num(stated, nan=1).astype(int)
