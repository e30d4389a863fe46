import pytest

import metabkit as mk
from tests.icarh.helpers import QUICK


@pytest.fixture(scope="session")
def small():
    """Overlapping pathways, unmapped features, two omics, and gaps of every kind."""
    return mk.icarh.simulate(
        subjects=12,
        times=5,
        features=12,
        omics=2,
        pathways=3,
        mapped=9,
        membership=0.45,
        missing=0.04,
        missed_visits=0.06,
        seed=4,
    )


@pytest.fixture(scope="session")
def small_fit(small):
    return mk.icarh.fit(small.study, small.pathways, **QUICK | {"draws": 200})
