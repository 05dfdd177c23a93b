"""What a fit leaves unexplained, cell by cell."""

import numpy as np
import xarray as xr

from mortjax.data.validation import observations
from mortjax.modelling.checks import check_choice
from mortjax.modelling.replay import replay
from mortjax.results.groups import Result
from mortjax.results.stored import unpack
from mortjax.runtime.compile import precision

_MOST_DRAWS = 200


def residuals(fit: Result, kind: str = "standardised") -> xr.DataArray:
    """The residuals of a fit; positive where more died than the model expects.

    Parameters
    ----------
    fit : InferenceData or DataTree
        With draws, the residuals are averaged over up to 200 of them.
    kind : {"standardised", "deviance"}
        Observed minus expected, over the standard deviation; or the signed root of each cell's deviance,
        whose squares sum to the deviance of a point estimate.

    Returns
    -------
    xarray.DataArray ([population], year, age)
        NaN in cells that were not fitted.
    """
    check_choice("kind", kind, ("standardised", "deviance"))
    stored = unpack(fit)
    arrays = []
    for part in stored.parts:
        draws = part.draws.flat().thinned(_MOST_DRAWS)
        with precision():
            grids = replay(stored.model, part.cells, draws, *sorted({"standardised", kind})).grids
        if lacking := [name for name, grid in grids.items() if grid is None]:
            raise ValueError(f"This {type(stored.model).__name__} has no {lacking[0]} residuals.")
        values = grids["standardised"]
        if kind == "deviance":
            values = np.sign(values) * np.sqrt(grids["deviance"])
        arrays.append(np.where(part.cells.weight > 0, values, np.nan).mean(0))
    like = observations(stored.data)
    return xr.DataArray(stored.join(arrays, 0), like.coords, like.dims, "residual", {"kind": kind})
