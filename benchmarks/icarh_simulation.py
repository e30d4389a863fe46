"""The paper's simulation study of iCARH, and the power of the two presets."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import metabkit as mk
from benchmarks._measure import show

SEEDS = range(1, 11)
MISASSIGNED = (0, 0.18, 0.35, 0.44, 0.5, 0.62)
SHORT = {"chains": 2, "draws": 500, "warmup": 200, "extensions": 0}
PUBLISHED = {"preset": "published", "standardize": False, "permutations": 99, **SHORT}


def pathway_auc(fit: Any, perturbed: pd.Series) -> float:
    """The AUC of the paper's rule: the widest interval of the difference in φ that excludes 0."""
    phi = fit.posterior["posterior"]["phi"]
    above = (phi.isel(group=0) > phi.isel(group=1)).mean(["chain", "draw"]).to_series()
    # A pathway that lost its members cannot be called.
    sureness = (above - 0.5).abs().reindex(perturbed.index, fill_value=0)
    wins = stats.mannwhitneyu(sureness[perturbed], sureness[~perturbed]).statistic
    return wins / (perturbed.sum() * (~perturbed).sum())


def papers_design(misassigned: float = 0, prior: str = "beta", seeds: range = SEEDS) -> dict:
    """AUC, and the coverage of treatment effects, under the published preset."""
    aucs, covered = [], []
    for seed in seeds:
        truth = mk.icarh.simulate(misassigned=misassigned, seed=seed)
        fit = mk.icarh.fit(truth.study, truth.pathways, pathway_prior=prior, **PUBLISHED)
        aucs.append(pathway_auc(fit, truth.perturbed))
        effects = fit.treatment.set_index("feature")
        covered += list(truth.treatment.between(effects["lower"], effects["upper"]))
    return {
        "prior": prior,
        "misassigned": misassigned,
        "AUC": float(np.mean(aucs)),
        "its standard error": float(stats.sem(aucs)),
        "coverage of α": float(np.mean(covered)),
    }


def falling_correlation(preset: str, seeds: range = range(1, 21)) -> dict:
    """The share of pathways called when the correlation in 5 of 11 falls from 0.5 to 0.15."""
    tables = []
    for seed in seeds:
        truth = mk.icarh.simulate(correlations=(0.5, 0.15), perturbed=5, seed=seed)
        fit = mk.icarh.fit(truth.study, truth.pathways, preset=preset, permutations=999, **SHORT)
        tables.append(fit.pathways.join(truth.perturbed.rename("changed"), on="pathway"))
    table = pd.concat(tables)
    rules = {
        "p ≤ 0.05": table["p_permutation"] <= 0.05,
        "interval": table["lower"] * table["upper"] > 0,
    }
    row: dict[str, Any] = {"preset": preset}
    for name, called in rules.items():
        row[f"changed, {name}"] = float(called[table["changed"]].mean())
        row[f"unchanged, {name}"] = float(called[~table["changed"]].mean())
    return row


if __name__ == "__main__":
    print("22 subjects, 7 times, 40 features, 11 pathways; 10 data sets")
    show([papers_design(prior="uniform"), *map(papers_design, MISASSIGNED)])
    print("Share of pathways called when 5 of 11 fall from 0.5 to 0.15; 20 data sets")
    show([falling_correlation("extended"), falling_correlation("published")])
