"""What the priors say before any fit. Quick enough to follow a slider."""

import numpy as np
import pandas as pd

from metabkit.core.options import DEFAULT_SEED
from metabkit.core.priors import InverseGamma, Prior
from metabkit.core.study import Study
from metabkit.icarh.settings import Settings
from metabkit.icarh.shrinkage import resolved_tau
from metabkit.icarh.specification import Specification, specify
from metabkit.pathways.collection import Pathways

_DRAWS = 200


def resolved_priors(
    study: Study, pathways: Pathways | None, settings: Settings
) -> dict[str, Prior]:
    """The priors that this study's model has, by setting, with defaults filled in."""
    return model_priors(specify(study, pathways, settings))


def model_priors(spec: Specification) -> dict[str, Prior]:
    """`resolved_priors` of a design."""
    settings = spec.settings
    candidates: list[tuple[str, Prior, bool]] = [
        ("treatment_prior", settings.treatment_prior, not spec.treatment.effects.empty),
        ("intercept_prior", settings.intercept_prior, True),
        ("subject_prior", settings.subject_prior, spec.subject_effects),
        ("noise_prior", spec.noise_prior, True),
        ("temporal_prior", settings.temporal_prior, spec.temporal),
        ("latent_prior", spec.latent_prior, settings.temporal == "latent"),
        ("shrinkage_prior", settings.shrinkage_prior, bool(spec.y.names)),
        (
            "omic_step_prior",
            settings.omic_step_prior,
            spec.temporal and bool(np.isnan(spec.y.values).any()),
        ),
    ]
    return {name: prior for name, prior, used in candidates if used}


def pathway_density(settings: Settings) -> pd.DataFrame:
    """The prior of one φ. Columns: position (0 at its lower bound, 1 at the upper), density."""
    position = (np.arange(200) + 0.5) / 200
    arcsine = 1 / (np.pi * np.sqrt(position * (1 - position)))
    density = arcsine if settings.pathway_prior == "beta" else 1.0
    return pd.DataFrame({"position": position, "density": density})


def prior_predictive(
    study: Study, pathways: Pathways | None, settings: Settings, seed: int = DEFAULT_SEED
) -> pd.DataFrame:
    """Summaries of features drawn from the priors on this study's design, beside the real ones.

    Columns: statistic, source ("prior" or "observed"), value. Values are on the scale that is
    fitted. Each pathway's correlation is drawn as if it overlapped no other.
    """
    spec = specify(study, pathways, settings)
    rng = np.random.default_rng(seed)
    omics = spec.filled_omics
    drawn = np.where(spec.visited[..., None], _draw_features(spec, omics, rng), np.nan)
    found = {
        "prior": _statistics(spec, drawn, omics),
        "observed": _statistics(spec, spec.x.values, omics),
    }
    if spec.network.blocks:
        name = "Correlation within a pathway"
        unit = _unit_columns(_residuals(spec, spec.x.values))
        found["prior"][name] = _draw_correlations(spec, rng)
        members = (unit[:, block.members] for block in spec.network.blocks)
        found["observed"][name] = np.array(
            [_mean_correlation(columns.T @ columns) for columns in members]
        )
    tables = [
        pd.DataFrame({"statistic": name, "source": source, "value": values[name]})
        for name in found["prior"]
        for source, values in found.items()
    ]
    return pd.concat(tables, ignore_index=True)


def _draw_features(spec: Specification, omics: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Series × time × draw."""
    settings = spec.settings
    shape = (*spec.visited.shape, _DRAWS)

    def sd(prior: InverseGamma) -> np.ndarray:
        gamma = rng.standard_gamma(prior.shape, _DRAWS).clip(1e-100)
        return np.sqrt(prior.scale / gamma)

    theta = 2 * rng.beta(settings.temporal_prior.a, settings.temporal_prior.b, _DRAWS) - 1
    noise = sd(spec.noise_prior) * rng.standard_normal(shape)
    latent = settings.temporal == "latent"
    values = sd(spec.latent_prior) * rng.standard_normal(shape) if latent else noise
    for t in range(1, shape[1]):
        values[:, t] += theta * values[:, t - 1]
    values = values + noise if latent else values
    levels = [spec.subjects] if spec.subject_effects else []
    if spec.arm_effects:
        levels.append(np.arange(shape[0]))
    for codes in levels:
        values += (sd(settings.subject_prior) * rng.standard_normal((shape[0], 1, _DRAWS)))[codes]
    mean, spread = spec.column_priors
    values += spec.columns @ rng.normal(mean, spread, (_DRAWS, len(mean))).T
    size = (omics.shape[2], _DRAWS)
    scales = rng.standard_t(resolved_tau(settings), size) * rng.standard_cauchy(_DRAWS)
    return values + omics @ (settings.shrinkage_prior.scale * scales * rng.standard_normal(size))


def _draw_correlations(spec: Specification, rng: np.random.Generator) -> np.ndarray:
    network = spec.network
    position = rng.random(_DRAWS)
    if spec.settings.pathway_prior == "beta":
        position = np.sin(position * np.pi / 2) ** 2
    chosen = np.arange(_DRAWS) % len(network.blocks)
    correlations = np.empty(_DRAWS)
    for p in np.unique(chosen):
        eigenvalues, vectors = np.linalg.eigh(network.blocks[p].weights)
        phi = network.lower[p] + position[chosen == p] * (network.upper[p] - network.lower[p])
        variances = 1 / (1 - np.outer(phi, eigenvalues)).clip(1e-12)
        sums = ((variances @ vectors.T**2) ** -0.5 @ vectors) ** 2 * variances
        correlations[chosen == p] = (sums.sum(axis=1) / len(vectors) - 1) / (len(vectors) - 1)
    return correlations


def _statistics(spec: Specification, cube: np.ndarray, omics: np.ndarray) -> dict[str, np.ndarray]:
    residual = _residuals(spec, cube)
    lagged = (residual[:, 1:] * residual[:, :-1]).sum(axis=(0, 1))
    spread = np.sqrt((residual**2).sum(axis=(0, 1)) / np.isfinite(cube).sum(axis=(0, 1)))
    found = {
        "Spread within a group and time, log10": np.log10(spread.clip(1e-6)),
    }
    if spec.temporal:
        squares = (residual**2).sum(axis=(0, 1)).clip(1e-300)
        found["Correlation of successive visits"] = lagged / squares
    others = {"the treatment": spec.treatment.columns, "an omic variable": omics}
    for name, columns in others.items():
        if columns.shape[2]:
            every = _unit_columns(_centred(cube)).T @ _unit_columns(_centred(columns))
            features = np.arange(len(every))
            found[f"Correlation with {name}"] = every[features, features % columns.shape[2]]
    return found


def _centred(cube: np.ndarray) -> np.ndarray:
    """Less its mean, and zero where missing."""
    seen = ~np.isnan(cube)
    values = np.where(seen, cube, 0)
    return (values - values.sum(axis=(0, 1)) / seen.sum(axis=(0, 1)).clip(1)) * seen


def _residuals(spec: Specification, cube: np.ndarray) -> np.ndarray:
    """Less each group's mean at each time; less the overall mean if every group is one series."""
    sizes = np.bincount(spec.groups)
    if sizes.max() == 1:
        return _centred(cube)
    members = spec.groups[:, None, None] == np.arange(len(sizes))[:, None, None, None]
    return np.sum(
        [spec.less_time_means(cube, in_group & ~np.isnan(cube)) for in_group in members], axis=0
    )


def _unit_columns(cube: np.ndarray) -> np.ndarray:
    rows = cube.reshape(-1, cube.shape[2])
    return rows / np.linalg.norm(rows, axis=0).clip(1e-300)


def _mean_correlation(correlations: np.ndarray) -> float:
    return correlations[np.triu_indices(len(correlations), 1)].mean()
