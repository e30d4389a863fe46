"""The result tables, from the draws and the tests."""

import numpy as np
import pandas as pd
import xarray as xr

from metabkit.icarh.correlation import PathwayTest
from metabkit.icarh.draws import Draws, at_missing
from metabkit.icarh.specification import Specification
from metabkit.icarh.treatment import TreatmentTest
from metabkit.inference.fdr import benjamini_hochberg
from metabkit.sampling.posterior import summarize

SUMMARY = ["mean", "sd", "lower", "upper"]


def empty_table(text: list[str], numbers: list[str]) -> pd.DataFrame:
    """A table without rows."""
    kinds = {**dict.fromkeys(text, object), **dict.fromkeys(numbers, float)}
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})


def false_sign_rate(draws: xr.DataArray) -> np.ndarray:
    """The posterior probability of each coefficient's less likely sign."""
    values = draws.to_numpy().reshape(draws.shape[0] * draws.shape[1], -1)
    positive = (values > 0).sum(axis=0)
    return (np.minimum(positive, len(values) - positive) + 0.5) / (len(values) + 1)


def false_sign_q(draws: xr.DataArray) -> np.ndarray:
    """The expected share of wrong signs among the coefficients at least as sure as each one."""
    wrong = false_sign_rate(draws)
    ordered = np.sort(wrong)
    running = ordered.cumsum() / np.arange(1, len(ordered) + 1)
    return running[np.searchsorted(ordered, wrong, side="right") - 1]


def treatment_table(spec: Specification, draws: Draws, test: TreatmentTest) -> pd.DataFrame:
    """α, by feature and then effect."""
    tests = ["p_permutation", "q", "q_model"]
    if spec.treatment.effects.empty:
        return empty_table(["feature", "group"], SUMMARY + tests)
    alpha = draws.posterior["alpha"]
    effects = spec.treatment.effects
    table = summarize(alpha).merge(effects, on="treatment", how="left")
    table = table.assign(
        p_permutation=test.p.ravel(), q=test.q.ravel(), q_model=false_sign_q(alpha)
    )
    return table[["feature", *effects.columns[1:], *SUMMARY, *tests]]


def association_table(spec: Specification, draws: Draws, p: np.ndarray) -> pd.DataFrame:
    """β, by feature and then omic variable. A finding must pass the jackknife and the posterior."""
    if not spec.y.names:
        return empty_table(
            ["feature", "omic"], [*SUMMARY, "standardized", "p_jackknife", "q", "q_model"]
        )
    beta = draws.posterior["beta"]
    table = summarize(beta)
    x, y = (np.nanstd(part.values, axis=(0, 1)) * part.spread for part in (spec.x, spec.y))
    standardized = table["mean"] * np.outer(1 / x, y).ravel()
    q = np.maximum(benjamini_hochberg(p.ravel()), 2 * false_sign_rate(beta))
    q_model = false_sign_q(beta)
    return table.assign(standardized=standardized, p_jackknife=p.ravel(), q=q, q_model=q_model)


def dependence_table(spec: Specification, draws: Draws, innovation: np.ndarray) -> pd.DataFrame:
    """φ by group and then pathway, with the mean correlation of the members' innovations."""
    network = spec.network
    n_groups = len(spec.course.groups)
    if not network.blocks:
        return empty_table(
            ["pathway", "group"], [*SUMMARY, "lower_bound", "upper_bound", "correlation"]
        )
    correlations = []
    for g in range(n_groups):
        of_group = innovation[spec.groups == g]
        if len(of_group) > 1:
            seen = spec.observed & (spec.groups == g)[:, None, None]
            of_group = spec.less_time_means(innovation, seen)[spec.groups == g]
        rows = of_group.reshape(-1, of_group.shape[2])
        rows = rows / np.linalg.norm(rows, axis=0).clip(1e-12)
        for block in network.blocks:
            members = rows[:, block.members]
            correlations.append((members.T @ members)[block.weights > 0].mean())
    table = summarize(draws.posterior["phi"]).assign(
        lower_bound=np.tile(network.lower, n_groups),
        upper_bound=np.tile(network.upper, n_groups),
        correlation=correlations,
    )
    return table[["pathway", "group", *table.columns[2:]]]


def pathway_table(
    spec: Specification,
    draws: Draws,
    test: PathwayTest,
    dependence: pd.DataFrame,
    treatment: pd.DataFrame,
) -> pd.DataFrame:
    """φ of the control minus that of each other group, and the members' change in level."""
    network = spec.network
    groups = spec.course.groups
    described = ["members", "correlation_control", "correlation_group"]
    levels = ["level_mean", "level_lower", "level_upper", "members_changed"]
    if not network.blocks or len(groups) < 2:
        return empty_table(
            ["pathway", "group"], [*SUMMARY, "p_permutation", "q", *described, *levels]
        )
    phi = draws.posterior["phi"]
    table = summarize(-phi.isel(group=slice(1, None)) + phi.isel(group=0, drop=True))
    correlation = dependence["correlation"].to_numpy().reshape(len(groups), -1)
    table = table[["pathway", "group", *SUMMARY]].assign(
        p_permutation=test.p.ravel(),
        q=benjamini_hochberg(test.p.ravel()),
        members=np.tile([len(block.members) for block in network.blocks], len(groups) - 1),
        correlation_control=np.tile(correlation[0], len(groups) - 1),
        correlation_group=correlation[1:].ravel(),
    )

    alpha = draws.posterior["alpha"].to_numpy()
    effects = spec.treatment.effects
    found = (treatment["q"] < spec.settings.q_threshold).to_numpy().reshape(alpha.shape[2:])
    rows = []
    for group in groups[1:]:
        of_group = np.flatnonzero((effects["group"] == group) | spec.treatment.by_dose)
        for block in network.blocks:
            if not len(of_group):
                rows.append((np.nan, np.nan, np.nan, 0))
                continue
            level = alpha[:, :, block.members][..., of_group].mean(axis=(2, 3), dtype=float)
            changed = found[np.ix_(block.members, of_group)].any(axis=1).sum()
            rows.append((level.mean(), *np.quantile(level, [0.025, 0.975]), changed))
    return table.join(pd.DataFrame(rows, columns=levels))


def temporal_table(draws: Draws) -> pd.DataFrame:
    """θ by feature, if the model has it."""
    posterior = draws.posterior
    return (
        summarize(posterior["theta"]) if "theta" in posterior else empty_table(["feature"], SUMMARY)
    )


def imputed_table(spec: Specification, draws: Draws) -> pd.DataFrame:
    """Each missing or censored value of the features, then of the second omic."""
    x = spec.x
    y = spec.y
    course = spec.course
    series, time, _ = np.concatenate([x.missing, y.missing], axis=1)
    kinds = (np.repeat("feature", len(x.names)), np.repeat("omic", len(y.names)))
    spread = at_missing(spec, x.spread, y.spread)
    mean = at_missing(spec, x.centre, y.centre) + spread * draws.imputed_mean
    sd = spread * draws.imputed_sd
    limit = np.append((x.centre + x.spread * spec.limits)[x.missing], y.values[y.missing])
    return (
        course.series.iloc[series]
        .reset_index(drop=True)
        .assign(
            time=np.array(course.times)[spec.time_codes[series, time]],
            kind=at_missing(spec, *kinds),
            variable=at_missing(spec, np.array(x.names, dtype=str), np.array(y.names, dtype=str)),
            mean=mean,
            sd=sd,
            lower=mean - 1.96 * sd,
            upper=np.fmin(mean + 1.96 * sd, limit),
            limit=limit,
        )
    )


def coverage_table(spec: Specification) -> pd.DataFrame:
    """Each pathway that was offered: its members in the model, or why it is not in it."""
    names = spec.x.names
    network = spec.network
    rows = []
    for block in network.blocks:
        alone = network.alone[block.name]
        note = f"without {', '.join(alone)}, which no reactions connect" if alone else ""
        rows.append((block.name, True, " | ".join(names[m] for m in block.members), note))
    rows += [(name, False, "", reason) for name, reason in network.dropped.items()]
    table = pd.DataFrame(rows, columns=["pathway", "fitted", "features", "note"])
    return table.astype({"fitted": bool})
