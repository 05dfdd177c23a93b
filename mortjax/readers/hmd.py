"""Reading the Human Mortality Database and the databases that share its layout."""

import os
from collections.abc import Sequence

import xarray as xr

from mortjax.data.selection import Span
from mortjax.readers.tables import read_table

Location = str | os.PathLike[str]


def read_hmd(
    source: Location | Sequence[Location],
    exposure: Location | None = None,
    *,
    sex: str | Sequence[str] | None = None,
    ages: Span | None = None,
    years: Span | None = None,
    populations: str | Sequence[str] | None = None,
    grid: str | None = None,
) -> xr.Dataset:
    """Read period data downloaded from www.mortality.org, or from its Japanese or Canadian kin.

    Parameters
    ----------
    source
        A country's folder, a folder of countries, a zip download, a file, or a list of these. Deaths and
        exposures are used if both are there; otherwise rates, January populations or life tables.
    exposure
        The exposures or January populations that go with a file of deaths or rates.
    sex
        ``"female"``, ``"male"`` or ``"total"`` (the default, where the files have it). A list makes each sex
        a population.
    ages, years
        ``(first, last)``, both included, or a range. Groups are chosen by their lower bound, and ages past
        the last are left out, not summed into it.
    populations
        The code of the country to read from a bulk download, or a list; all by default.
    grid
        Which files of a folder to read: ``"1x1"``, ``"5x1"``, ``"1x5"``, ``"5x5"`` (ages by years) or
        ``"lexis"``. By default the finest.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure``, or ``rate`` alone, over ``([population], year, age)``. Years that a
        population lacks are missing cells.
    """
    return read_table(source, exposure, sex=sex, ages=ages, years=years, populations=populations, grid=grid)
