"""iCARH from a study to its result."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from metabkit.errors import InputError, count
from metabkit.icarh.design import Design, build_design
from metabkit.icarh.settings import Settings
from metabkit.options import DEFAULT_SEED
from metabkit.pathways.model import Pathways
from metabkit.study import Study

if TYPE_CHECKING:
    import pandas as pd

    from metabkit.icarh.draws import Draws
    from metabkit.icarh.result import Result

_MOST_BYTES = 3e9  # of stored draws
_LARGEST_COMPONENT = 1500  # features; a sweep costs the cube of this


def check(
    study: Study, pathways: Pathways | None = None, *, settings: Settings | None = None
) -> None:
    """Raise `InputError` if `fit` would refuse this study or these settings."""
    _design(study, pathways, Settings.resolve(settings, {}))


def fit(
    study: Study,
    pathways: Pathways | None = None,
    *,
    settings: Settings | None = None,
    seed: int = DEFAULT_SEED,
    **options: Any,
) -> "Result":
    """Estimate treatment effects, omic associations and pathway differences in one model.

    `options` are fields of `Settings`, laid over `settings`. Without `pathways`, features are
    independent. See `Result` for the tables.
    """
    settings = Settings.resolve(settings, options)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    # With one BLAS thread, sums are taken in the same order on any number of cores.
    with threadpool_limits(1, user_api="blas"):
        return _fit(_design(study, pathways, settings), int(seed), pathways)


def _design(study: Study, pathways: Pathways | None, settings: Settings) -> Design:
    if settings.temporal == "latent" and settings.engine != "nuts":
        raise InputError(
            "temporal: latent is fitted by NUTS only. Add engine: nuts, which takes minutes, or "
            "keep temporal: residual."
        )
    design = build_design(study, pathways, settings)
    n_features, n_omics = len(design.x.names), len(design.y.names)
    if settings.compare_tau and not n_omics:
        raise InputError(
            "compare_tau has nothing to compare: τ acts on the associations with a second omic, "
            "and the study has none. Remove compare_tau, or add omics."
        )
    scalars = n_features * (4 + n_omics + len(design.treatment.effects))
    if settings.keep_latent:
        scalars += n_features * sum(design.visited.shape) + int((~design.observed).sum())
    if (size := 4 * scalars * settings.chains * settings.draws) > _MOST_BYTES:
        raise InputError(
            f"The draws for {count(n_features, 'feature')} and {count(n_omics, 'omic variable')} "
            f"would take {size / 1e9:,.1f} GB. Keep fewer omic variables (omics: {{top: 10}}) or "
            f"features, or lower draws{', or turn off keep_latent' * settings.keep_latent}."
        )
    largest = max((len(part.members) for part in design.network.components), default=0)
    if largest > _LARGEST_COMPONENT:
        raise InputError(
            f"Overlapping pathways link {largest:,} features, and iCARH can fit up to "
            f"{_LARGEST_COMPONENT:,}. Use fewer or smaller pathways."
        )
    return design


def _fit(design: Design, seed: int, pathways: Pathways | None) -> "Result":
    from metabkit.icarh import checks, findings, tables
    from metabkit.icarh.associations import jackknife_associations
    from metabkit.icarh.correlation import innovations, permute_pathways
    from metabkit.icarh.nuisance import nuisance
    from metabkit.icarh.result import Result
    from metabkit.icarh.sampling import sample
    from metabkit.icarh.treatment import permute_treatment
    from metabkit.stats.convergence import verdict
    from metabkit.stats.posterior import summarize

    sampling, of_treatment, of_pathways, replicates = np.random.SeedSequence(seed).spawn(4)
    draws, diagnostics = sample(design, sampling)
    converged, sentence = verdict(diagnostics)

    fitted = nuisance(design, draws)
    innovation = innovations(design, fitted)
    treatment_test = permute_treatment(design, fitted, of_treatment)
    pathway_test = permute_pathways(design, innovation, of_pathways)
    treatment = tables.treatment_table(design, draws, treatment_test)
    associations = tables.association_table(design, draws, jackknife_associations(design, fitted))
    dependence = tables.dependence_table(design, draws, innovation)
    differences = tables.pathway_table(design, draws, pathway_test, dependence, treatment)
    correlations, misassigned = checks.pathway_correlations(design, innovation)

    floors = (treatment_test.smallest_p, pathway_test.smallest_p)
    warnings = [sentence] * (not converged) + design.study.cautions
    if "sample_stats" in draws.tree and (n := int(draws.tree["sample_stats"]["diverging"].sum())):
        warnings.append(
            f"NUTS had {count(n, 'divergent transition')}, so it may have missed part of the "
            "posterior. Compare with engine: gibbs."
        )
    return Result(
        settings=design.settings,
        seed=seed,
        study=design.study,
        findings=findings.findings(design, treatment, associations, differences),
        warnings=warnings + findings.warnings(design, treatment, dependence, *floors),
        methods=findings.methods(design, draws.sweeps),
        references=findings.REFERENCES,
        inputs=dict(pathways.inputs) if pathways else {},
        treatment=treatment,
        associations=associations,
        pathways=differences,
        dependence=dependence,
        temporal=summarize(draws.posterior["theta"]),
        imputed=tables.imputed_table(design, draws),
        coverage=tables.coverage_table(design),
        membership=(pathways or Pathways()).features,
        diagnostics=diagnostics,
        residuals=checks.residual_quantiles(design, draws),
        covariance=checks.covariance_deviation(design, draws, np.random.default_rng(replicates)),
        correlations=correlations,
        misassigned=misassigned,
        comparison=_compare_taus(design, draws, converged, seed),
        posterior=draws.tree,
        by_dose=design.treatment.by_dose,
        converged=converged,
        verdict=sentence,
    )


def _compare_taus(design: Design, draws: "Draws", converged: bool, seed: int) -> "pd.DataFrame":
    """WAIC and LOO of this fit, and of a fit with the same seed at each of ``compare_tau``."""
    from metabkit.icarh.criteria import comparison_table, visit_likelihood
    from metabkit.icarh.sampling import sample
    from metabkit.icarh.shrinkage import resolved_tau
    from metabkit.stats.convergence import verdict

    taus = list(dict.fromkeys([resolved_tau(design.settings), *design.settings.compare_tau]))
    likelihoods, settled = [visit_likelihood(draws.tree)], [converged]
    for tau in taus[1:]:
        settings = design.settings.model_copy(update={"tau": tau, "shrunk_share": None})
        stream = np.random.SeedSequence(seed).spawn(1)[0]
        other, diagnostics = sample(dataclasses.replace(design, settings=settings), stream)
        likelihoods.append(visit_likelihood(other.tree))
        settled.append(verdict(diagnostics)[0])
    return comparison_table(taus, likelihoods, settled)
