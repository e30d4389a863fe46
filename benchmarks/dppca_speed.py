"""DPPCA at the paper's size, and its fast sampler against its own NUTS engine.

With ``--peer``, only the comparison with NUTS runs, on two chains in place of four.
"""

import sys

import numpy as np
import xarray as xr

import metabkit as mk
from benchmarks._measure import show, timed
from metabkit.dppca import method, model, tables
from metabkit.dppca.draws import identify
from metabkit.dppca.panels import prepare_panels
from metabkit.sampling.convergence import diagnose
from metabkit.sampling.nuts import compile_model, nuts

WATCHED = ["persistence", "log_variance", "leading_loadings"]


def convergence(posterior: xr.Dataset, seconds: float) -> dict[str, float | str]:
    table = diagnose(posterior, WATCHED)
    return {
        "seconds": seconds,
        "largest R-hat": f"{table['r_hat'].max():.3f}",
        "smallest ESS": table["ess_bulk"].min(),
        "median ESS": table["ess_bulk"].median(),
        "smallest ESS per second": table["ess_bulk"].min() / seconds,
    }


def whole_analysis() -> None:
    rows = []
    for name, gaps in {
        "complete": {},
        "with gaps": {"missing": 0.1, "missed_visits": 0.08},
    }.items():
        study = mk.dppca.simulate(**gaps).study
        seconds, fit = timed(lambda study=study: mk.dppca.fit(study))
        figures = convergence(fit.posterior["posterior"].to_dataset(), seconds)
        rows.append({"15 × 8 × 189, three fits and all tables": name, **figures})
    show(rows)


def engines(chains: int) -> None:
    """One fit of all groups. Times include drawing and rotating, but not compiling."""
    settings, stored = mk.dppca.Settings(by_group=False, chains=chains), np.arange(1)
    course, (panel,), _ = prepare_panels(mk.dppca.simulate().study, settings)
    seed = np.random.SeedSequence(1)
    built = model.build_model(panel, settings)
    model.set_initial_values(built, panel, settings)
    compiling, compiled = timed(lambda: compile_model(built))

    def with_nuts() -> list[tables.IdentifiedFit]:
        posterior, _ = nuts(compiled, draws=settings.draws, warmup=500, chains=chains, seed=1)
        draws = model.with_scores(panel, posterior, np.random.default_rng(1))
        at = {
            t: identify(panel, draws, t, settings, stored, *seed.spawn(1), int) for t in panel.used
        }
        return [tables.IdentifiedFit(panel, draws, at)]

    rows = []
    runs = {
        "gibbs": lambda: method.sample_and_identify([panel], settings, stored, seed),
        "nuts": with_nuts,
    }
    for engine, run in runs.items():
        seconds, fits = timed(run)
        tree = tables.posterior_tree(
            fits, course, tables.align(fits[0], course, settings)[0], stored
        )
        rows.append({"engine": engine, **convergence(tree["posterior"].to_dataset(), seconds)})
    show(rows)
    ratio = rows[0]["smallest ESS per second"] / rows[1]["smallest ESS per second"]
    show([{"gibbs over nuts, ESS per second": ratio, "seconds to compile NUTS": compiling}])


if __name__ == "__main__":
    mk.dppca.fit(mk.dppca.simulate(features=10).study, draws=20)  # compiles, or loads the cache
    if "--peer" in sys.argv:
        engines(chains=2)
    else:
        whole_analysis()
        engines(chains=4)
