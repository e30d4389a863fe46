"""Small simulated tables, for the tests of designs, cautions and limits of detection."""

import numpy as np
import pandas as pd

import metabkit as mk

ROLES = {"subject": "subject", "group": "group", "time": "time"}


def table(subjects=6, times=(0, 1, 2, 3), features=30, *, crossover=False, seed=0):
    """Two groups of log-normal values, with SDs of 0.5 log2 units between and within subjects."""
    rng = np.random.default_rng(seed)
    rows = [
        (f"{group[0]}{n}_{time}", f"{'s' if crossover else group[0]}{n}", group, time)
        for group in ("control", "treated")
        for n in range(subjects)
        for time in times
    ]
    design = pd.DataFrame(rows, columns=["sample", *ROLES])
    codes = pd.factorize(design["subject"])[0]
    logs = rng.uniform(8, 16, features) + rng.normal(0, 0.5, (codes.max() + 1, features))[codes]
    logs += rng.normal(0, 0.5, logs.shape)
    return design.join(pd.DataFrame(2**logs).add_prefix("m")).set_index("sample")


def measured(frame):
    return frame.filter(regex=r"^m\d")


def censored(frame, share=0.3):
    """The lowest values of each feature as zeros."""
    values = measured(frame)
    return frame.assign(**values.mask(values < values.quantile(share), 0))


def study(frame, **keys):
    roles = {role: name for role, name in ROLES.items() if name in frame}
    return mk.Study.from_frame(frame, **(roles | keys))


def doubts(study):
    return dict(study.doubts)
