"""Expected present values, from forces of mortality and of interest that are constant within each year."""

from mortjax.lifetables.forces import Array, mean_decay, reaching, to_q


def year_of_annuity(mortality: Array, interest: Array, gap: float, first: float = 0.0) -> Array:
    """The value at a year's start of one paid over it, at intervals of ``gap`` from the time ``first``.

    This is the mean of a geometric series, in a form that holds as the gap or the forces go to zero.
    """
    decay = mortality + interest
    value = mean_decay(decay) if gap < 1 else 0 * decay + 1
    if 0 < gap < 1:
        value = value / mean_decay(decay * gap)
    return value * decay.__array_namespace__().exp(-decay * first) if first else value


def year_of_assurance(mortality: Array, interest: Array) -> Array:
    """The value at a year's start of one paid at its end, on death within it."""
    return to_q(mortality) * interest.__array_namespace__().exp(-interest)


def present_value(decay: Array, yearly: Array, growth: float | None = None) -> Array:
    """The value ``(...)`` of benefits worth ``yearly (..., time)`` at each year's start, to one then alive.

    ``decay`` is the sum of the forces of mortality and interest. With ``growth``, the last year repeats for
    ever, and its benefits grow by that factor each time. That may make the value infinite.
    """
    xp, each = decay.__array_namespace__(), reaching(decay) * yearly
    if growth is None:
        return each.sum(-1)
    ratio = growth * xp.exp(-decay[..., -1])
    later = each[..., -1] * ratio / xp.where(ratio >= 1, 1, 1 - ratio)
    return each.sum(-1) + xp.where((ratio >= 1) & (each[..., -1] > 0), xp.inf, later)
