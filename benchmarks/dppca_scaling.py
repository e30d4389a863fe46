"""DPPCA's time, memory and file size as features grow, and on the onion data."""

import tempfile
from pathlib import Path

import metabkit as mk
from benchmarks._measure import isolated, shared, show, timed
from metabkit.sampling.convergence import verdict


def measure(source: int | Path) -> dict[str, object]:
    """Fit a study file, or a simulation of 15 subjects and 8 times with this many features."""
    mk.dppca.fit(mk.dppca.simulate(features=10).study, draws=20)  # compiles, or loads the cache
    study = (
        mk.load(source) if isinstance(source, Path) else mk.dppca.simulate(features=source).study
    )
    seconds, fit = timed(lambda: mk.dppca.fit(study))
    with tempfile.TemporaryDirectory() as folder:
        size = (fit.save(folder) / "posterior.nc").stat().st_size
    features = study.values.shape[1]
    return {
        "study": source.stem if isinstance(source, Path) else "simulated",
        "features": features,
        "seconds": seconds,
        "ms per feature": 1000 * seconds / features,
        "converged": verdict(fit.diagnostics)[0],
        "posterior.nc, MB": size / 1e6,
    }


def table(sources: list[int | Path]) -> None:
    runs = [isolated(measure, source) for source in sources]
    show([{**row, "peak MB": peak} for row, peak in runs])


if __name__ == "__main__":
    table([200, 800, 3200])
    table([shared("studies/onion.yml")])
