"""A run keeps the default priors that it began with, however often it is resumed."""

import numpy as np

from mortjax.inference.checkpoint import Checkpoint


def test_a_file_keeps_its_own_revision_of_the_priors(tmp_path):
    old, new = (Checkpoint.of(tmp_path / name, 0, {"seed": 0}, np.ones(2)) for name in ("old.npz", "new.npz"))
    old.save(1, np.zeros(1), [])
    for checkpoint, expected in ((old, 1), (new, 2)):
        for _ in range(2):
            marked, revision = checkpoint.keeping("default_priors", 2)
            assert revision == expected
            marked.save(2, np.zeros(1), [])
