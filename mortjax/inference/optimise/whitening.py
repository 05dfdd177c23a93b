"""Coordinates in which a function's curvature is about one in every direction."""

from typing import Any, NamedTuple

from mortjax.runtime.pure import xp

#: Curvature added to each parameter, so that no step is longer than ten where the function is flat.
RIDGE = 1e-2


class Whitening(NamedTuple):
    """The affine map ``centre + dense @ w[:n] + diagonal * w`` from coordinates ``w`` of about unit variance."""

    centre: Any  # (size,)
    dense: Any  # (size, n)
    diagonal: Any  # (size,), zero in the first n

    def __call__(self, white: Any) -> Any:
        # With the matrix on the left, XLA does not transpose it for every gradient.
        return self.centre + (self.dense @ white[..., : self.dense.shape[1]].T).T + self.diagonal * white

    def pullback(self, gradient: Any) -> Any:
        """A gradient in the whitened coordinates."""
        n, rest = self.dense.shape[1], self.diagonal * gradient
        return xp.concatenate([rest[:n] + gradient @ self.dense, rest[n:]])

    def principal_axes(self) -> Any:
        """Orthogonal columns ``(n, n)``, one standard error long without the ridge."""
        n = self.dense.shape[1]
        directions, lengths, _ = xp.linalg.svd(self.dense[:n])
        return directions * lengths / xp.sqrt(xp.maximum(1 - RIDGE * lengths**2, 1e-6))
