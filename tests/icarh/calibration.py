"""Simulation-based calibration (Talts et al. 2018): data drawn from the prior, by the equations."""

import dataclasses

import numpy as np
import pandas as pd

import metabkit as mk
from metabkit.icarh.draws import posterior_of
from metabkit.icarh.parts import Part
from metabkit.icarh.sampling import Chain
from metabkit.icarh.specification import FEWEST_VALUES, specify
from metabkit.pathways.collection import Pathways
from tests.icarh.helpers import destructive

SETS = {"A": ["M1", "M2", "M3"], "B": ["M2", "M3", "M4"], "C": ["M5", "M6"]}
DRAWS = 39


def template(layout="parallel", **options):
    """A small design with overlapping pathways, a lone one, an unmapped feature and gaps."""
    crossover = layout in ("crossover", "one sample an arm")
    study = mk.icarh.simulate(
        subjects=4 if layout == "crossover" else 8,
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
    study = study.replace(values=values)
    if layout == "destructive":
        study = destructive(study)
    if layout == "one sample an arm":
        study = study.select(samples=study.samples.index[study.samples["time"] == 1])
    return specify(study, Pathways.from_sets(SETS), settings)


def draw_truth(spec, rng):
    """Parameters from the prior, and complete data from them."""
    settings, network = spec.settings, spec.network
    n_series, n_times, n_features = spec.x.values.shape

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

    sigma2 = sample(spec.noise_prior, 1 if settings.shared_noise else n_features)
    theta, between, arms = (
        sample(prior, n_features)
        for prior in (settings.temporal_prior, settings.subject_prior, settings.subject_prior)
    )
    fixed = rng.normal(*spec.column_priors, (n_features, spec.columns.shape[2]))
    scales = rng.standard_t(settings.tau, (n_features, 2))
    beta = (
        rng.normal(size=scales.shape) * scales * sample(settings.shrinkage_prior, (n_features, 1))
    )
    gamma = rng.normal(0, np.sqrt(between), (spec.subjects.max() + 1, n_features))
    level = gamma[spec.subjects] * spec.subject_effects
    if spec.arm_effects:
        level = level + rng.normal(0, np.sqrt(arms), (n_series, n_features))
    r = np.sqrt(sigma2) * np.array(
        [
            rng.multivariate_normal(np.zeros(n_features), np.linalg.inv(precisions[g]), n_times)
            for g in spec.groups
        ]
    )
    for t in range(1, n_times):
        r[:, t] += theta * r[:, t - 1]
    x = spec.columns @ fixed.T + spec.y.values @ beta.T + level[:, None] + r
    truth = {
        "alpha": fixed[:, -1:],
        "intercept": fixed[:, 0],
        "beta": beta,
        "phi": np.array(phi),
        "sigma2": sigma2.squeeze(),
    }
    if spec.temporal:
        truth["theta"] = theta
    if spec.subject_effects:
        truth |= {"subject_variance": between, "subject_effect": gamma.T}
    return truth | ({"arm_variance": arms} if spec.arm_effects else {}), x


def ranks(spec, repeats, spacing, limit=-np.inf):
    """Columns: repeat, variable, element, rank of the truth among the draws (0 to DRAWS).

    Values under `limit` are censored. Every other series has a higher limit, as in two batches.
    Data sets with a feature that iCARH would leave out as undetected are drawn again.
    """
    # The omics are held fixed and complete: their random walk takes its unit from the data.
    y = dataclasses.replace(spec.y, values=np.nan_to_num(spec.y.values))
    spec, rows = dataclasses.replace(spec, y=y), []
    limits = limit + 0.3 * (np.arange(len(spec.groups)) % 2)[:, None, None]
    for repeat in range(repeats):
        rng = np.random.default_rng(repeat)
        while True:  # choosing data sets by their data alone leaves the ranks uniform
            truth, x = draw_truth(spec, rng)
            censored = spec.observed & (x < limits)
            if (spec.observed & ~censored).sum(axis=(0, 1)).min() >= FEWEST_VALUES:
                break
        own = dataclasses.replace(
            spec,
            x=dataclasses.replace(spec.x, values=np.where(spec.observed & ~censored, x, np.nan)),
            limits=np.where(censored, limits, np.nan),
        )
        chain = Chain(own, rng)
        chain.run(spacing, lambda steps: None)
        posterior = posterior_of(own, {Part.whole(own): [chain.recorder]})
        # Which values are censored depends on the data, so they cannot be followed one by one.
        if not own.observed.all():
            below = (posterior["imputed"].to_numpy()[0] < x[~own.observed]).sum(axis=0)
            gone = censored[~own.observed]
            rows += [(repeat, "imputed", i, rank) for i, rank in enumerate(below[~gone])]
            rows += [(repeat, "censored", 0, rank) for rank in rng.permutation(below[gone])[:1]]
        for name, value in truth.items():
            below = (posterior[name].to_numpy()[0] < value).sum(axis=0)
            rows += [(repeat, name, i, rank) for i, rank in enumerate(np.ravel(below))]
    return pd.DataFrame(rows, columns=["repeat", "variable", "element", "rank"])
