"""The demo's tables, as they were last accepted. `make pinned` accepts a deliberate change."""

import dataclasses
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from metabkit.bundled import demo_file
from metabkit.core.analysis import ANALYSES
from metabkit.project.opening import Project

pytestmark = pytest.mark.xdist_group("pinned")

FOLDER = Path(__file__).parent
MOST_ROWS = 150  # of a table. A longer one is pinned at evenly spaced rows
SAMPLED = ("icarh", "dppca")

# Rounding differs between processors and libraries, and a Markov chain then takes another path.
# So its summaries are held to Monte Carlo error, as a share of the spread of their column.
SAMPLED_COLUMNS = ("mean", "estimate", "loading", "score")
MONTE_CARLO = 0.25


@pytest.fixture(scope="module")
def project():
    return Project.open(demo_file())


def tables_of(fit):
    for field in dataclasses.fields(fit):
        table = getattr(fit, field.name)
        if isinstance(table, pd.DataFrame) and len(table):
            step = -(-len(table) // MOST_ROWS)
            yield field.name, table.iloc[::step].reset_index(drop=True)


def as_text(column):
    return list(map(str, column))


def assert_exact(found, pinned):
    for name, column in pinned.items():
        if column.dtype.kind == "f" and column.notna().any():
            rounding = 1e-5 * column[np.isfinite(column)].abs().max()
            tail = name.split("_")[0] in ("p", "q")
            np.testing.assert_allclose(
                found[name], column, rtol=2e-3, atol=1e-12 if tail else rounding, err_msg=name
            )
        else:
            assert as_text(found[name]) == as_text(column), name


def assert_within_monte_carlo_error(found, pinned):
    # A table without q has no test of features. Its p is a posterior predictive one.
    tests = ["p", "q"] if "q" in pinned else []
    assert_exact(found, pinned.filter(["feature", "pathway", *tests]))
    for name, column in pinned.filter(SAMPLED_COLUMNS).items():
        error = np.sqrt(((found[name] - column) ** 2).mean())
        assert error <= MONTE_CARLO * np.sqrt((column**2).mean()), name


def assert_shared_names(fit):
    """Checked here, where a fit of every analysis is at hand."""
    if ANALYSES[fit.analysis].claims:
        best = fit.ranked().iloc[0]
        assert best["q"] < fit.q_threshold
        assert best["feature"] in set(fit.found()["name"])
        assert fit.analysis == "dppca" or abs(best["estimate"]) > 0.3
        assert best["feature"] in fit.plot_curves([best["feature"]]).title["text"]


@pytest.mark.parametrize("analysis", ANALYSES)
def test_the_demo_gives_the_pinned_tables(project, analysis, tmp_path):
    folder = FOLDER / analysis
    accept = bool(os.environ.get("METABKIT_ACCEPT"))
    target = folder if accept else tmp_path
    target.mkdir(exist_ok=True)
    for stale in target.glob("*.csv"):
        stale.unlink()
    fit = project.fit(analysis)
    assert_shared_names(fit)
    for name, table in tables_of(fit):
        table.to_csv(target / f"{name}.csv", index=False, float_format="%.6g")

    files = sorted(folder.glob("*.csv"))
    assert files
    for file in files:
        pinned = pd.read_csv(file)
        found = pd.read_csv(target / file.name)
        assert len(found) == len(pinned), file.name
        if analysis in SAMPLED:
            assert_within_monte_carlo_error(found, pinned)
        else:
            assert_exact(found, pinned)
