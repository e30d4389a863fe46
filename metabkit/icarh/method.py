"""iCARH from a study to its result."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from metabkit.core.errors import InputError
from metabkit.core.options import DEFAULT_SEED, lists_settings
from metabkit.core.study import Study
from metabkit.core.wording import count
from metabkit.icarh.settings import Settings
from metabkit.icarh.specification import Specification, specify
from metabkit.pathways.collection import Pathways

if TYPE_CHECKING:
    import pandas as pd
    import pymc as pm

    from metabkit.icarh.draws import Draws
    from metabkit.icarh.result import Result

_MOST_BYTES = 3e9  # of stored draws
_LARGEST_COMPONENT = 1500  # features; a sweep costs the cube of this


def check(
    study: Study, pathways: Pathways | None = None, *, settings: Settings | None = None
) -> int:
    """The number of study samples that `fit` would use. Raises `InputError` if it would refuse."""
    spec = _checked(study, pathways, Settings.resolve(settings, {}))
    return int(
        spec.course.samples_in[np.nonzero(spec.visited)[0], spec.time_codes[spec.visited]].sum()
    )


@lists_settings(Settings)
def pymc_model(
    study: Study,
    pathways: Pathways | None = None,
    *,
    settings: Settings | None = None,
    seed: int = DEFAULT_SEED,
    likelihood: bool = True,
    **options: Any,
) -> "pm.Model":
    """The model that `fit` samples, in PyMC: to draw from its priors, change it or sample it.

    Its variables ``alpha``, ``beta``, ``theta``, ``phi`` and ``sigma2`` are on the standardized
    scale, unless ``standardize=False``. The likelihood is the potential ``x``, which also rules
    out values of φ that are jointly impossible; draws from the prior ignore that.

    Parameters
    ----------
    study, pathways, settings
        As for `fit`.
    seed
        Accepted as by `fit`, and unused: building the model draws nothing.
    likelihood
        With False, the model has no likelihood and no pathway terms, and you add your own. It
        then has ``values`` (series × time × feature, with unknowns in the gaps), their
        ``expected`` value given the visit before, and each feature's noise ``sigma``.

    Returns
    -------
    pymc.Model

    Examples
    --------
    Noise with heavy tails in place of the normal:

    >>> import metabkit as mk
    >>> import pymc as pm
    >>> study = mk.icarh.simulate(features=4, pathways=0).study
    >>> with mk.icarh.pymc_model(study, likelihood=False) as model:
    ...     noise = pm.StudentT.dist(nu=4, mu=model["expected"], sigma=model["sigma"])
    ...     x = pm.Potential("x", pm.logp(noise, model["values"]).sum())
    >>> model.named_vars_to_dims["alpha"]
    ('feature', 'treatment')
    """
    from metabkit.icarh.model import build_model

    spec = specify(study, pathways, Settings.resolve(settings, options))
    return build_model(spec, likelihood=likelihood)


@lists_settings(Settings)
def fit(
    study: Study,
    pathways: Pathways | None = None,
    *,
    settings: Settings | None = None,
    seed: int = DEFAULT_SEED,
    **options: Any,
) -> "Result":
    """Estimate treatment effects, omic associations and pathway differences in one model.

    Parameters
    ----------
    study
        From `metabkit.load`. A second omic, a dose and censored values are used if it has them.
    pathways
        From `metabkit.load_pathways`. Without them, features are independent of each other.
    settings
        All settings at once. Any that are also given as keywords are laid over them.
    seed
        The same seed gives the same numbers.

    Returns
    -------
    Result
        Tables, charts and the posterior draws.

    Notes
    -----
    For series i in group g, time t and feature m, with treatment d and second omic y::

        r_itm = x_itm − a_m − δ_tm − α_m·d_it − β_m·y_it − γ_im
        e_it  = r_it − θ ∘ r_i,t−1
        e_it / σ ~ N(0, (I − C_g)⁻¹),    C_g = Σ_p φ_gp G_p A_p

    a is the baseline, δ the effect of time and γ that of the subject. β has a horseshoe-type prior
    with τ degrees of freedom. A_p holds 1 / (reactions between two members of pathway p), and G_p
    divides by the number of neighbours. The estimates come from the posterior, and q from tests
    that take the subject as the unit.

    References
    ----------
    Jendoubi T, Ebbels TMD (2020). Integrative analysis of time course metabolic data and biomarker
    discovery. BMC Bioinformatics 21:11.

    Examples
    --------
    >>> import metabkit as mk
    >>> truth = mk.icarh.simulate(features=6, pathways=1, effect=3)
    >>> result = mk.icarh.fit(truth.study, truth.pathways)
    >>> bool(truth.treatment[result.ranked()["feature"].iloc[0]] != 0)
    True
    """
    settings = Settings.resolve(settings, options)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    # With one BLAS thread, sums are taken in the same order on any number of cores.
    with threadpool_limits(1, user_api="blas"):
        return _fit(_checked(study, pathways, settings), int(seed), pathways)


def _checked(study: Study, pathways: Pathways | None, settings: Settings) -> Specification:
    if settings.temporal == "latent" and settings.engine != "nuts":
        raise InputError(
            "temporal: latent is fitted by NUTS only. Add engine: nuts, which takes minutes, or "
            "keep temporal: residual."
        )
    spec = specify(study, pathways, settings)
    n_features = len(spec.x.names)
    n_omics = len(spec.y.names)
    if settings.compare_tau and not n_omics:
        raise InputError(
            "compare_tau has nothing to compare: τ acts on the associations with a second omic, "
            "and the study has none. Remove compare_tau, or add omics."
        )
    scalars = n_features * (4 + n_omics + len(spec.treatment.effects))
    if settings.keep_latent:
        scalars += n_features * sum(spec.visited.shape) + int((~spec.observed).sum())
    if (size := 4 * scalars * settings.chains * settings.draws) > _MOST_BYTES:
        latent = ", or turn off keep_latent" if settings.keep_latent else ""
        raise InputError(
            f"The draws for {count(n_features, 'feature')} and {count(n_omics, 'omic variable')} "
            f"would take {size / 1e9:,.1f} GB. Keep fewer omic variables (omics: {{top: 10}}) or "
            f"features, or lower draws{latent}."
        )
    largest = max((len(part.members) for part in spec.network.components), default=0)
    if largest > _LARGEST_COMPONENT:
        raise InputError(
            f"Overlapping pathways link {largest:,} features, and iCARH can fit up to "
            f"{_LARGEST_COMPONENT:,}. Use fewer or smaller pathways."
        )
    return spec


def _fit(spec: Specification, seed: int, pathways: Pathways | None) -> "Result":
    from metabkit.icarh import checks, findings, tables
    from metabkit.icarh.associations import jackknife_associations
    from metabkit.icarh.cautions import cautions
    from metabkit.icarh.correlation import innovations, permute_pathways
    from metabkit.icarh.nuisance import nuisance
    from metabkit.icarh.result import Result
    from metabkit.icarh.sampling import sample
    from metabkit.icarh.treatment import treatment_tests
    from metabkit.sampling.convergence import verdict

    sampling, _, of_pathways, replicates = np.random.SeedSequence(seed).spawn(4)
    draws, diagnostics = sample(spec, sampling)
    converged, sentence = verdict(diagnostics)

    fitted = nuisance(spec, draws)
    innovation = innovations(spec, fitted)
    treatment_test = treatment_tests(spec, fitted)
    pathway_test = permute_pathways(spec, innovation, of_pathways)
    treatment = tables.treatment_table(spec, draws, treatment_test)
    associations = tables.association_table(spec, draws, jackknife_associations(spec, fitted))
    dependence = tables.dependence_table(spec, draws, innovation)
    differences = tables.pathway_table(spec, draws, pathway_test, dependence, treatment)
    correlations, misassigned = checks.pathway_correlations(spec, innovation)

    floor = pathway_test.smallest_p
    offered = Pathways() if pathways is None else pathways
    warnings = [*spec.study.cautions, *offered.cautions]
    if not converged:
        warnings.append(sentence)
    if "sample_stats" in draws.tree and (n := int(draws.tree["sample_stats"]["diverging"].sum())):
        warnings.append(
            f"NUTS had {count(n, 'divergent transition')}, so it may have missed part of the "
            "posterior. Compare with engine: gibbs."
        )
    return Result(
        settings=spec.settings,
        seed=seed,
        study=spec.study,
        findings=findings.findings(spec, treatment, associations, differences),
        warnings=warnings
        + cautions(spec, treatment, differences, dependence, treatment_test.untested, floor),
        methods=findings.methods(spec, draws.sweeps, floor),
        references=[*findings.REFERENCES, *offered.references],
        inputs=dict(offered.inputs),
        treatment=treatment,
        associations=associations,
        pathways=differences,
        dependence=dependence,
        temporal=tables.temporal_table(draws),
        imputed=tables.imputed_table(spec, draws),
        coverage=tables.coverage_table(spec),
        membership=offered.features,
        diagnostics=diagnostics,
        residuals=checks.residual_quantiles(spec, draws),
        covariance=checks.covariance_deviation(spec, draws, np.random.default_rng(replicates)),
        correlations=correlations,
        misassigned=misassigned,
        comparison=_compare_taus(spec, draws, converged, seed),
        posterior=draws.tree,
        by_dose=spec.treatment.by_dose,
        converged=converged,
        verdict=sentence,
    )


def _compare_taus(
    spec: Specification, draws: "Draws", converged: bool, seed: int
) -> "pd.DataFrame":
    """WAIC and LOO of this fit, and of a fit with the same seed at each of ``compare_tau``."""
    from metabkit.icarh.criteria import criteria_table, pointwise_log_likelihood
    from metabkit.icarh.sampling import sample
    from metabkit.icarh.shrinkage import resolved_tau
    from metabkit.sampling.convergence import verdict

    taus = list(dict.fromkeys([resolved_tau(spec.settings), *spec.settings.compare_tau]))
    likelihoods = [pointwise_log_likelihood(draws.tree)]
    settled = [converged]
    for tau in taus[1:]:
        settings = spec.settings.model_copy(update={"tau": tau, "shrunk_share": None})
        stream = np.random.SeedSequence(seed).spawn(1)[0]
        other, diagnostics = sample(dataclasses.replace(spec, settings=settings), stream)
        likelihoods.append(pointwise_log_likelihood(other.tree))
        settled.append(verdict(diagnostics)[0])
    return criteria_table(taus, likelihoods, settled)
