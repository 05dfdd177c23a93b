import pytest

import mortjax as mj
from tests.toys import Walk, walk_data


@pytest.fixture(scope="session")
def walk_fit():
    """A posterior whose answers ``tests.exact`` knows. Other fits of ``Walk()`` share its compiled programs."""
    return mj.fit(Walk(), walk_data(), "nuts")
