"""Which cells a model of the family can use, and which data it must refuse."""

import numpy as np
import xarray as xr

from mortjax.bilinear.information import cohort_sums
from mortjax.bilinear.predictor import cohort_index
from mortjax.errors import DataError, warn
from mortjax.modelling.cells import Cells
from mortjax.modelling.checks import check_equal_steps
from mortjax.modelling.stacks import set_apart

_FEWEST_COHORTS = 8


def screen(
    cells: Cells, data: xr.Dataset, weight: np.ndarray, family: str, clip: int, cohort: bool, span: range
) -> np.ndarray:
    """Zero the weights of the cohorts clipped from ``span``, and of cells that would send an estimate to infinity."""
    if family == "binomial" and (excess := (weight > 0) & (cells.deaths > 2 * cells.exposure)).any():
        set_apart(cells, excess)
        youngest = np.array(cells.ages)[excess.reshape(-1, cells.n_ages).any(0)][0]
        warn(
            f"{excess.sum()} cells, from age {youngest} up, have more deaths than their initial exposure E "
            "+ D/2, which a binomial cannot give, and are left out. Narrow ages=, or use family='poisson'."
        )
        weight = weight * ~excess
    if not (clip or cohort):
        return weight

    check_equal_steps(cells)
    span = span if clip else range(cells.n_years)
    index, count = cohort_index(cells.n_years, cells.n_ages) - span.start, len(span) + cells.n_ages - 1
    if count - 2 * clip < _FEWEST_COHORTS:
        raise DataError(
            f"The data span {count} cohorts, and clip={clip} must leave at least {_FEWEST_COHORTS}. "
            "Widen ages= or years=, or lower clip."
        )
    weight = weight * ((index >= clip) & (index < count - clip))
    if cohort:
        cell_count, deaths = (cohort_sums(weight * x) for x in (1, cells.deaths))
        if (empty := (cell_count > 0) & (deaths == 0)).any():
            set_apart(cells, empty)
            born = ", ".join(str(year) for year in birth_years(data)[empty])
            warn(
                f"The cohorts born in {born} have no deaths, so their effects have no finite estimate. "
                "Their cells are left out, and the effects are taken from their neighbours. Raise clip, or "
                "narrow ages=."
            )
            weight = weight * ~empty[index]
    return weight


def birth_years(data: xr.Dataset) -> np.ndarray:
    """The label of each cohort, year minus age, oldest first."""
    years, ages = data.variables["year"].values, data.variables["age"].values
    return np.concatenate([years[0] - ages[:0:-1], years - ages[0]])


def check_size(fixed: list[bool], n_years: int, n_ages: int, name: str) -> None:
    """Refuse more terms than the data could tell apart; ``fixed`` says which have a given age function."""
    n_terms = len(fixed)
    if n_terms > n_ages or fixed.count(False) >= n_years:
        raise DataError(
            f"{name} has {n_terms} period terms, which {n_ages} ages and {n_years} years cannot tell apart. "
            "Widen ages= or years=, or use fewer terms."
        )


def check_loadings(loadings: np.ndarray, fixed: list[bool], name: str) -> None:
    """Refuse age functions (I, X) that repeat each other."""
    if any(fixed) and np.linalg.matrix_rank(loadings[fixed]) < sum(fixed):
        raise DataError(
            f"The fixed age functions of {name} are linearly dependent over these ages, so their period "
            "effects cannot be told apart. Drop a term, or widen ages=."
        )
