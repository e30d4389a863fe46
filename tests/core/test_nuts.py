import numpy as np
import pytest

from metabkit.core import progress
from metabkit.sampling import nuts

pytestmark = pytest.mark.xdist_group("nuts")


@pytest.fixture(scope="module")
def compiled():
    import pymc as pm

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mean"), observed=np.full(3, 2.0))
    return nuts.compile_model(model)


def test_nuts_finds_the_conjugate_posterior(compiled):
    posterior, _ = nuts.nuts(compiled, draws=2000, warmup=300, chains=2, seed=1)
    assert float(posterior["mean"].mean()) == pytest.approx(1.5, abs=0.05)
    assert float(posterior["mean"].std()) == pytest.approx(0.5, abs=0.05)


def test_an_interrupted_run_returns_nothing(compiled):
    calls = []

    def interrupt(*state):
        calls.append(state)
        if len(calls) > 1:
            raise KeyboardInterrupt

    with progress.listen(interrupt), pytest.raises(KeyboardInterrupt):
        nuts.nuts(compiled, draws=200_000, warmup=300, chains=1, seed=1)
