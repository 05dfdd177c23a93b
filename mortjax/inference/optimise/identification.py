"""Parameters of a user's model that the likelihood leaves open, so that their estimates are arbitrary."""

from contextlib import suppress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpyro.distributions import constraints

from mortjax.inference.driver import Fault
from mortjax.inference.job import Job
from mortjax.modelling.cells import Cells
from mortjax.modelling.draws import Draws
from mortjax.modelling.handlers import given
from mortjax.modelling.model import Model, Values
from mortjax.modelling.primitives import RAW
from mortjax.modelling.priors import elementwise
from mortjax.modelling.protocols import in_zoo
from mortjax.runtime.compile import compiled_lightly, take, to_host
from mortjax.runtime.pure import xp

#: A standard error must be above one, and this many times the spread of the prior, which gives the units.
_TIMES_THE_PRIOR = 10.0


def undetermined(job: Job, estimate: Draws, errors: Values) -> list[Fault]:
    """The fault of an estimate with these standard ``errors``. The zoo's models have their own constraints."""
    if in_zoo(job.model) or job.model.penalised:
        return []
    spreads = to_host(_prior_spreads(take(estimate.values, (0, 0)), job.arrays, model=job.model))
    loose = {
        name: (errors[name] > xp.maximum(_TIMES_THE_PRIOR * sd, 1)).any() for name, sd in spreads.items()
    }
    return [Fault(xp.asarray([False, *loose.values()]).any(), Partial(_in_words, loose))]


@compiled_lightly
def _prior_spreads(values: Values, cells: Cells, *, model: Model) -> Values:
    """Those of unbounded sites. A bounded one has a flat likelihood whenever its maximum is at the bound."""
    spreads = {}
    for name, prior in given(model, cells, values).priors.items():
        with suppress(NotImplementedError):
            if (inner := elementwise(prior)).support in (constraints.real, constraints.real_vector):
                spreads[name] = jnp.sqrt(inner.variance)
    return spreads


def _in_words(loose: dict[str, np.ndarray], _: Any) -> str:
    names = ", ".join(repr(name.removesuffix(RAW)) for name, is_loose in loose.items() if is_loose)
    return (
        f"The likelihood does not determine {names}, and method='mle' ignores the priors. Add a constraint, hold a "
        "parameter with fixed=, set penalised = True in the class, or use method='nuts'."
    )
