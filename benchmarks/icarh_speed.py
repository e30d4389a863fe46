"""iCARH's speed and memory at the size of the paper's case study, and at ten times the features.

With ``--peer``, only the comparison with NUTS runs, on a smaller study so that it ends sooner.
"""

import os
import sys
import tempfile
from typing import Any

import numpy as np

import metabkit as mk
from benchmarks._measure import isolated, show, timed
from metabkit.icarh.specification import specify
from metabkit.sampling import convergence

CASE = {"subjects": 24, "times": 9, "features": 56, "omics": 6, "pathways": 11}
# Pathways keep their size, about 14 members.
TENFOLD = CASE | {"features": 560, "mapped": 200, "pathways": 40, "membership": 0.07}
SMALL = {"subjects": 12, "times": 5, "features": 16, "omics": 2, "pathways": 3}
JUDGED = ("alpha", "beta", "theta", "phi")


def first_fit() -> float:
    """Seconds of a tiny fit in a new process: imports, and compiling or loading the sampler."""
    small = mk.icarh.simulate(subjects=6, times=3, features=6, pathways=2)
    return timed(lambda: mk.icarh.fit(small.study, small.pathways, draws=20, warmup=20))[0]


def default_fit(size: dict[str, Any]) -> dict[str, Any]:
    """A whole fit with the default settings: sampling, tests and checks."""
    first_fit()
    truth = mk.icarh.simulate(**size)
    seconds, fit = timed(lambda: mk.icarh.fit(truth.study, truth.pathways))
    table = fit.diagnostics[fit.diagnostics["parameter"].str.startswith(JUDGED)]
    good = (table["r_hat"] <= convergence.R_HAT_LIMIT) & (
        table["ess_bulk"] >= convergence.ESS_LIMIT
    )
    return {"features": size["features"], "seconds": seconds, "share converged": float(good.mean())}


def engines(size: dict[str, Any]) -> list[dict[str, Any]]:
    """Median effective draws per second of sampling, without compilation.

    Both engines get the same two short chains, since NUTS is too slow for more.
    """
    from metabkit.icarh import model, sampling
    from metabkit.sampling.nuts import compile_model

    first_fit()
    truth, seed = mk.icarh.simulate(**size), np.random.SeedSequence(1)
    settings = mk.icarh.Settings(chains=2, draws=150, warmup=150, extensions=0)
    spec = specify(truth.study, truth.pathways, settings)
    compiling, compiled = timed(lambda: compile_model(model.build_model(spec)))
    runs = {
        "gibbs": timed(lambda: sampling.sample(spec, seed)[0]),
        "nuts": timed(lambda: sampling.sample_nuts(spec, seed, compiled)),
    }
    rows = []
    for engine, (seconds, draws) in runs.items():
        ess = float(convergence.diagnose(draws.posterior, JUDGED)["ess_bulk"].median())
        rows.append(
            {"engine": engine, "seconds": seconds, "median ESS": ess, "per second": ess / seconds}
        )
    rows[0]["times NUTS"] = rows[0]["per second"] / rows[1]["per second"]
    rows[1]["seconds compiling"] = compiling
    return rows


def sizes() -> None:
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        cold, warm = (isolated(first_fit)[0] for _ in range(2))
        show([{"first fit, s": cold, "in a later process, s": warm, "compiling, s": cold - warm}])
        rows = []
        for size in (CASE, TENFOLD):
            row, megabytes = isolated(default_fit, size)
            rows.append(row | {"peak MB": megabytes})
        rows[1]["times the first"] = rows[1]["seconds"] / rows[0]["seconds"]
        show(rows)


if __name__ == "__main__":
    if "--peer" in sys.argv:
        show(isolated(engines, SMALL)[0])
    else:
        sizes()
        show(isolated(engines, CASE)[0])
