"""Random functions of age, held as their values at a few knots."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mortjax.statespace.linalg import cholesky

#: Changes are larger below this age, by a factor that fades over about ``YOUTH_FADE`` years either side.
YOUTH, YOUTH_FADE = 35.0, 4.0
#: Infant mortality has causes of its own: this is its correlation with that of the next age.
INFANT_CORRELATION = 0.5
OPEN_WIDTH = 5.0


class AgeBasis:
    """A natural cubic spline through knots about ``spacing`` years apart, with age 0 as a knot of its own.

    Attributes
    ----------
    matrix : array (ages, size)
        From the values at the knots to those at the middle of each age group.
    """

    def __init__(self, ages: tuple[int, ...], widths: tuple[float, ...], spacing: float) -> None:
        self.ages = np.array(ages) + (np.where(np.isfinite(widths), widths, OPEN_WIDTH) - 1) / 2
        self.infant = bool(self.ages[0] == 0 and len(ages) > 1)
        rest = self.ages[self.infant :]
        count = max(round(np.ptp(rest) / spacing) + 1, 3)
        self._spline_knots = rest if count >= len(rest) else np.linspace(rest[0], rest[-1], count)
        self.knots = np.append(self.ages[: self.infant], self._spline_knots)
        self.size = len(self.knots)
        self.matrix = self._at(self.ages)

    def _at(self, ages: np.ndarray) -> np.ndarray:
        from scipy.interpolate import CubicSpline  # slow to import, and other models never need it

        values = np.eye(self.size)[self.infant :]
        if len(values) == 1:
            rows = np.repeat(values, len(ages), axis=0)
        else:
            rows = CubicSpline(self._spline_knots, values, bc_type="natural")(ages)
        return np.where((ages[:, None] == 0) & self.infant, np.eye(self.size)[0], rows)

    def at_knots_of(self, other: "AgeBasis") -> np.ndarray:
        """From the values at these knots to those at the ``other`` basis's."""
        return self._at(other.knots)

    def youth_scale(self, ratio: Any) -> Any:
        """A factor for each knot that falls from ``ratio`` in youth to one."""
        return ratio ** (1 / (1 + np.exp((self.knots - YOUTH) / YOUTH_FADE)))

    def correlation(self, length: Any, xp: Any = jnp) -> Any:
        """That of a Matern 3/2 field between the knots, in the array namespace ``xp``."""
        distance = np.sqrt(3) * np.abs(self.knots - self.knots[:, None]) / length
        is_infant = (self.knots == 0) & self.infant
        apart = np.where(is_infant != is_infant[:, None], INFANT_CORRELATION, 1.0)
        return apart * (1 + distance) * xp.exp(-distance)

    def factor(self, length: Any) -> Any:
        """The Cholesky factor at the knots of that field."""
        return cholesky(self.correlation(length))
