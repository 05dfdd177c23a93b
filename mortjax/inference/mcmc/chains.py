"""What the samplers share: chains that advance a chunk at a time."""

import numpy as np

from mortjax.inference.checkpoint import Arrays
from mortjax.inference.job import Job

#: Draws in one compiled call. Progress, adaptation and checkpoints happen between calls.
CHUNK = 25


def chunks_of(draws: int) -> int:
    """How many chunks hold this many draws."""
    return -(-draws // CHUNK)


def collect(job: Job, outputs: list[Arrays], draws: int) -> Arrays:
    """Join chunks ``([member], chain, CHUNK, ...)`` into the first ``draws`` of each chain."""
    axis = 1 + job.cells.stacked
    first = (*[slice(None)] * axis, slice(draws))
    return {name: np.concatenate([chunk[name] for chunk in outputs], axis)[first] for name in outputs[0]}
