"""Simulation-based calibration (Talts et al. 2018): data drawn from the prior, by the equations."""

import dataclasses

import numpy as np
import pandas as pd

import metabkit as mk
from metabkit.icarh.design import build_design
from metabkit.icarh.draws import collect
from metabkit.icarh.gibbs.moves import find_gaps
from metabkit.icarh.gibbs.state import build_data, build_graph
from metabkit.icarh.sampling import Chain
from metabkit.pathways.model import Pathways

SETS = {"A": ["M1", "M2", "M3"], "B": ["M2", "M3", "M4"], "C": ["M5", "M6"]}
DRAWS = 39


def template(crossover, **options):
    """A small design with overlapping pathways, a lone one, an unmapped feature and gaps."""
    study = mk.icarh.simulate(
        subjects=4 if crossover else 8,
        times=4,
        features=7,
        omics=2,
        pathways=0,
        missed_visits=0.1,
        crossover=crossover,
        seed=2,
    ).study
    values = study.values.mask(np.random.default_rng(0).random(study.values.shape) < 0.06)
    values.loc[study.samples.eval("time == 2 and group == 'case'"), "M2"] = np.nan
    values.loc[study.samples["subject"] == "S1", "M5"] = np.nan
    values.loc[study.samples["time"] > 2, "M7"] = np.nan
    settings = mk.icarh.Settings(
        standardize=False, keep_latent=True, chains=1, draws=DRAWS, warmup=200, **options
    )
    return build_design(study.replace(values=values), Pathways.from_sets(SETS), settings)


def draw_truth(design, rng):
    """Parameters from the prior, and complete data from them."""
    settings, network = design.settings, design.network
    n_series, n_times, n_features = design.x.values.shape

    def sample(prior, size):
        return prior.distribution().rvs(size, random_state=rng)

    weights = np.zeros((len(network.blocks), n_features, n_features))
    for p, block in enumerate(network.blocks):
        weights[p][np.ix_(block.members, block.members)] = block.weights
    phi, precisions = [], []
    while len(phi) < 2:
        shape = 0.5 if settings.pathway_prior == "beta" else 1
        row = network.lower + (network.upper - network.lower) * rng.beta(shape, shape, len(weights))
        precision = np.eye(n_features) - np.tensordot(row, weights, 1)
        if np.linalg.eigvalsh(precision)[0] > 0:
            phi.append(row)
            precisions.append(precision)

    sigma2 = sample(design.noise_prior, 1 if settings.shared_noise else n_features)
    theta, between, arms = (
        sample(prior, n_features)
        for prior in (settings.temporal_prior, settings.subject_prior, settings.subject_prior)
    )
    fixed = rng.normal(*design.column_priors, (n_features, design.columns.shape[2]))
    scales = rng.standard_t(settings.tau, (n_features, 2))
    beta = (
        rng.normal(size=scales.shape) * scales * sample(settings.shrinkage_prior, (n_features, 1))
    )
    gamma = rng.normal(0, np.sqrt(between), (design.subjects.max() + 1, n_features))
    level = gamma[design.subjects]
    if design.crossover:
        level = level + rng.normal(0, np.sqrt(arms), (n_series, n_features))
    r = np.sqrt(sigma2) * np.array(
        [
            rng.multivariate_normal(np.zeros(n_features), np.linalg.inv(precisions[g]), n_times)
            for g in design.groups
        ]
    )
    for t in range(1, n_times):
        r[:, t] += theta * r[:, t - 1]
    x = design.columns @ fixed.T + design.y.values @ beta.T + level[:, None] + r
    truth = {
        "alpha": fixed[:, -1:],
        "intercept": fixed[:, 0],
        "beta": beta,
        "theta": theta,
        "phi": np.array(phi),
        "sigma2": sigma2.squeeze(),
        "subject_variance": between,
        "subject_effect": gamma.T,
        "imputed": x[~design.observed],
    }
    return truth | ({"arm_variance": arms} if design.crossover else {}), x


def ranks(design, repeats, spacing):
    """Columns: repeat, variable, element, rank of the truth among the draws (0 to DRAWS)."""
    # The omics are held fixed and complete: their random walk takes its unit from the data.
    y = dataclasses.replace(design.y, values=np.nan_to_num(design.y.values))
    design, gaps = dataclasses.replace(design, y=y), find_gaps(design)
    data, graph, rows = build_data(design), build_graph(design.network, len(design.x.names)), []
    for repeat in range(repeats):
        rng = np.random.default_rng(repeat)
        truth, x = draw_truth(design, rng)
        x = dataclasses.replace(design.x, values=np.where(design.observed, x, np.nan))
        chain = Chain(dataclasses.replace(design, x=x), data, graph, gaps, rng)
        chain.run(spacing, lambda steps: None)
        posterior = collect(design, [chain.recorder], 0).posterior
        for name, value in truth.items():
            below = (posterior[name].to_numpy()[0] < value).sum(axis=0)
            rows += [(repeat, name, i, rank) for i, rank in enumerate(np.ravel(below))]
    return pd.DataFrame(rows, columns=["repeat", "variable", "element", "rank"])
