import pytest
from hypothesis import settings

import aoilp

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def paper():
    """The paper's basic scenario."""
    return aoilp.SharedQueue().build()


@pytest.fixture(scope="session")
def small():
    return aoilp.SharedQueue(queue_size=2, max_age=6, max_attempts=2).build()


@pytest.fixture(scope="session")
def puterman():
    """Example 6.2.1 of Puterman, Markov Decision Processes."""
    return aoilp.MDP.from_pairs([0, 0, 1], [[0.5, 0.5], [0, 1], [0, 1]], {"reward": [5, 10, -1]})
