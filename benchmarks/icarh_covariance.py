"""The paper's posterior predictive check of covariances, iCARH beside DPPCA, on the HuMet study.

Both replicate new subjects, and covariances are between features within one arm at one time.
"""

import numpy as np

import metabkit as mk
from benchmarks._measure import shared, show
from metabkit.icarh.checks import replicate
from metabkit.icarh.draws import Snapshot
from metabkit.icarh.specification import specify

SHORT = {"chains": 2, "draws": 200, "warmup": 200, "extensions": 0}
REPLICATES = 100


def icarh_deviation(study: mk.Study, pathways: mk.pathways.Pathways) -> float:
    """The mean absolute deviation, as ``dppca.Result.covariance`` defines it."""
    fit, rng = mk.icarh.fit(study, pathways, permutations=99, **SHORT), np.random.default_rng(1)
    spec = specify(study, pathways, fit.settings)
    observed = spec.course.values
    pairs = np.triu_indices(observed.shape[2])

    def covariances(cube: np.ndarray) -> np.ndarray:
        cells = [cube[spec.groups == g, t] for g in (0, 1) for t in range(cube.shape[1])]
        return np.array([np.cov(cell.T)[pairs] for cell in cells])

    deviations = []
    for index in np.linspace(0, SHORT["draws"] - 1, REPLICATES).astype(int):
        draw = {
            name: v.to_numpy()[index % 2, index] for name, v in fit.posterior["posterior"].items()
        }
        spread = np.sqrt(draw["subject_variance"] + draw["arm_variance"])
        levels = np.broadcast_to(rng.normal(0, spread, observed[:, :1].shape), observed.shape)
        snapshot = Snapshot(levels, levels, draw["theta"], np.sqrt(draw["sigma2"]), draw["phi"])
        deviations.append(
            abs(
                covariances(replicate(spec, snapshot, rng, 1, np.arange(len(spec.x.names)))[0])
                - covariances(observed)
            )
        )
    return float(np.mean(deviations))


if __name__ == "__main__":
    file = shared("studies/humet.yml")
    study, pathways = mk.load(file), mk.load_pathways(file)
    # Complete data only: without subjects that lack a whole platform, then features with gaps.
    lacking = study.values.isna().mean(axis=1).groupby(study.samples["subject"]).transform("max")
    study = study.select(samples=lacking.index[lacking < 0.3])
    complete = study.values.dropna(axis=1)
    standard = (complete - complete.mean()) / complete.std()
    study = study.select(features=list(complete)).replace(values=standard)
    members = [name for pathway in pathways.items for name in pathway.features if name in complete]
    rows = []
    for size in (20, 40, 80):
        part = study.select(features=np.random.default_rng(size).choice(members, size, False))
        dppca = mk.dppca.fit(part, center="time", scale="none", **SHORT).covariance
        rows.append(
            {
                "features": size,
                "iCARH": icarh_deviation(part, pathways),
                "DPPCA": dppca["mad"].mean(),
            }
        )
    show(rows)
