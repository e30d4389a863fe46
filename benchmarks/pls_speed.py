"""PLS selection: the bootstrap against scikit-learn, a whole analysis, and growth with features.

With ``--peer``, only the comparison with scikit-learn runs.
"""

import sys

import numpy as np
from sklearn.cross_decomposition import PLSRegression

import metabkit as mk
from benchmarks._measure import isolated, shared, show, timed
from metabkit.pls import algorithm, importance, problems
from metabkit.pls.importance import balanced_bootstrap

MODELS = [1, 2, 3, 4, 5]
COMPONENTS = 4


def peer(x: np.ndarray, y: np.ndarray, counts: np.ndarray, components: int) -> np.ndarray:
    """Squared VIP, resamples × features, from one `PLSRegression` per resample."""
    scaled = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)
    vips = []
    for drawn in counts.astype(int):
        rows = np.repeat(np.arange(len(x)), drawn)
        model = PLSRegression(components, scale=False).fit(scaled[rows], y[rows])
        explained = (model.x_scores_**2).sum(axis=0) * model.y_loadings_[0] ** 2
        vips.append(x.shape[1] * model.x_weights_**2 @ explained / explained.sum())
    return np.array(vips)


def bootstrap(study: mk.Study) -> dict[str, float]:
    settings = mk.pls.Settings()
    problem = problems.Problem(problems.plan_comparisons(study, settings)[0][0], 3, settings)
    counts = balanced_bootstrap(problem.units, 200, np.random.default_rng(1))
    x, y = problem.x, problem.bootstrap_y()
    ours, (columns, _) = timed(
        lambda: importance.bootstrap(algorithm.standardize(x, "slab"), y, counts, COMPONENTS), 10
    )
    theirs, vips = timed(lambda: peer(x[:, 0], y[0, :, 0], counts, COMPONENTS), 3)
    return {
        "metabkit (s)": ours,
        "PLSRegression (s)": theirs,
        "times faster": theirs / ours,
        "largest difference in mean VIP": np.abs(columns["vip_mean"] - vips.mean(axis=0)).max(),
    }


def wide(features: int, models: list[int]) -> float:
    study = mk.pls.simulate(features=features).study
    fit = mk.pls.fit
    return timed(lambda: fit(study, model=models))[0]


def main() -> None:
    study = mk.load(shared("studies/onion.yml"))
    print("Onion, 200 resamples of model 3:\n")
    show([bootstrap(study)])
    if "--peer" in sys.argv:
        return
    seconds, _ = timed(lambda: mk.pls.fit(study, model=MODELS), 3)
    show([{"onion, five models with validation, bootstrap and permutations (s)": seconds}])
    print("Simulated, 80 samples:\n")
    rows = []
    for models, features in (([3], 12_500), ([3], 25_000), ([3], 50_000), (MODELS, 50_000)):
        seconds, megabytes = isolated(wide, features, models)
        rows.append(
            {
                "models": ", ".join(map(str, models)),
                "features": features,
                "seconds": seconds,
                "per 10,000 features": seconds / features * 10_000,
                "peak MB": megabytes,
            }
        )
    show(rows)


if __name__ == "__main__":
    main()
