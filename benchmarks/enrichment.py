"""The competitive test's level and recall, beside those of limma's camera.

Each study has 300 features at 4 times, and 20 sets of 4 to 25 whose members correlate at 0 to 0.6.
A share of all features responds, at random and either way. For recall, all members of four sets do.
camera gets each subject's mean change from the first time, which is the planted shape.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from metabkit.changes.comparisons import LevelContrasts, comparisons
from metabkit.changes.enrichment import enriched_p
from metabkit.core.study import Study
from metabkit.inference.design import Design

FEATURES = 300
TIMES = 4
SIZES = np.tile([4, 6, 10, 15, 25], 4)
CORRELATIONS = np.repeat([0, 0.2, 0.4, 0.6], 5)
SET_OF = np.repeat(np.arange(len(SIZES)), SIZES)
SETS = sparse.csr_array(
    (np.ones(len(SET_OF)), (np.arange(len(SET_OF)), SET_OF)), shape=(FEATURES, len(SIZES))
)


def simulate(rng, subjects, share, planted=None):
    """Subjects × times × features, and which sets were planted: "one way" or "both ways"."""
    shape = (2 * subjects, TIMES)
    shared = rng.normal(size=(*shape, len(SIZES))) * np.sqrt(CORRELATIONS)
    noise = rng.normal(size=(*shape, FEATURES)) * np.sqrt(1 - SETS @ CORRELATIONS)
    values = noise + shared @ SETS.T.toarray() + rng.normal(size=(shape[0], 1, FEATURES))
    size = 7 / np.sqrt(subjects)
    effects = size * rng.choice([-1, 1], FEATURES) * (rng.random(FEATURES) < share)
    chosen = np.isin(np.arange(len(SIZES)), rng.choice(len(SIZES), 4 if planted else 0, False))
    inside = SETS @ chosen > 0
    effects[inside] = size * (rng.choice([-1, 1], inside.sum()) if planted == "both ways" else 1)
    values[subjects:, 1:] += effects
    return values * rng.lognormal(0, 0.3, FEATURES), chosen


def response_p(values):
    """Each set's p for a response."""
    subject, time = np.divmod(np.arange(values.shape[0] * TIMES), TIMES)
    table = pd.DataFrame({"subject": subject, "time": time, "group": 2 * subject >= len(values)})
    table = table.astype({"subject": str, "group": str}).assign(level=1.5 + time)
    design = Design.of(Study.from_frame(table, subject="subject", time="time", group="group"))
    asked = [c for c in comparisons(LevelContrasts(design)) if c.question == "response"]
    return enriched_p(design, asked, values.reshape(-1, FEATURES), None, SETS)[0]


def camera_p(studies):
    """With the correlation estimated, and with limma's preset of 0.01."""
    changes = pd.DataFrame(np.vstack([v[:, 1:].mean(axis=1) - v[:, 0] for v in studies]))
    study, subject = np.divmod(changes.index, len(studies[0]))
    changes.insert(0, "group", (2 * subject >= len(studies[0])).astype(int))
    changes.insert(0, "study", study)
    with tempfile.TemporaryDirectory() as folder:
        changes.to_csv(Path(folder, "changes.csv"), index=False)
        sets = pd.DataFrame({"set": SET_OF, "feature": range(len(SET_OF))})
        sets.to_csv(Path(folder, "sets.csv"), index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("_camera.R"), folder], check=True)
        return pd.read_csv(Path(folder, "p.csv"))


def main(repeats=60):
    rng = np.random.default_rng(1)
    print("Share of sets with p < 0.05 (and < 0.005): null sets, or else the planted ones")
    for subjects in (4, 12):
        for share, planted in [
            *((share, None) for share in (0, 0.1, 0.3)),
            *((share, way) for share in (0, 0.3) for way in ("one way", "both ways")),
        ]:
            drawn = [simulate(rng, subjects, share, planted) for _ in range(repeats)]
            studies = [values for values, _ in drawn]
            p = camera_p(studies).add_prefix("camera, ")
            p.insert(0, "metabkit", np.concatenate([response_p(values) for values in studies]))
            if planted:
                p = p[np.concatenate([chosen for _, chosen in drawn])]
            rates = [
                f"{k} {(v < 0.05).mean():.1%} ({(v < 0.005).mean():.1%})" for k, v in p.items()
            ]
            print(
                f"{subjects:>2} a group, {share:.0%} respond, {planted or 'null'}:",
                *rates,
                sep="  ",
            )


if __name__ == "__main__":
    main()
