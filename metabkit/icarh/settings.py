"""The ``icarh`` section of a study file."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from metabkit.core.options import Options
from metabkit.core.priors import HalfCauchy, InverseGamma, Normal, Prior

DEFAULT_TAU = 1.2
TAU_RANGE = (0.1, 100.0)


class SignedBeta(Prior):
    """Beta distribution stretched over (−1, 1). With a = b = 1 it is uniform."""

    a: float = Field(gt=0, description="Larger values favour +1.")
    b: float = Field(gt=0, description="Larger values favour −1.")

    def _freeze(self, stats: Any) -> Any:
        return stats.beta(self.a, self.b, loc=-1, scale=2)


class Settings(Options):
    """Settings of iCARH. Priors apply to the standardized data."""

    preset: Literal["extended", "published"] = Field(
        "extended",
        description="published is the model of the paper. extended suits real data: it has joint "
        "bounds, a noise scale per feature and time effects.",
    )
    bounds: Literal["joint", "published"] | None = Field(
        None,
        description="How strong pathway correlations may be: as strong as is jointly possible, or "
        "1/P of that for P pathways. By default the preset decides.",
    )
    noise: Literal["per_feature", "shared"] | None = Field(
        None,
        description="A noise variance for each feature, or one for all. By default the preset "
        "decides.",
    )
    time_effects: bool | None = Field(
        None,
        description="Give each feature a time course that all groups share. By default the preset "
        "decides.",
    )
    temporal: Literal["residual", "latent"] = Field(
        "residual",
        description="Where visits depend on each other: in the residuals, as in the authors' "
        "program, or in a latent term, as in the paper. latent needs the nuts engine.",
    )
    treatment: Literal["auto", "group", "dose"] = Field(
        "auto",
        description="Estimate an effect of each group against the control, or a slope on the dose. "
        "auto takes the dose if the study has one.",
    )
    treatment_start: float | None = Field(
        None,
        description="The first time at which the treatment can act. Earlier visits are a baseline. "
        "By default it acts at all times.",
    )
    treatment_variation: float | None = Field(
        None,
        ge=0,
        le=100,
        description="Prior sd of how a group's effect varies over the visits, around the mean that "
        "is reported. 0 holds it constant. By default 1 in the extended preset if every group has "
        "two subjects, and otherwise 0.",
    )
    treatment_by_time: bool = Field(
        False, description="Estimate a separate treatment effect at each time."
    )
    standardize: bool = Field(
        True,
        description="Fit features and omic variables at mean 0 and standard deviation 1, as the "
        "priors assume. Results are given in the data's own units either way.",
    )

    tau: float = Field(
        DEFAULT_TAU,
        ge=TAU_RANGE[0],
        le=TAU_RANGE[1],
        description="τ: how hard associations with a second omic are pulled towards zero. Larger "
        "values expect fewer large ones. It is the degrees of freedom of their prior, and 1 is the "
        "horseshoe prior.",
    )
    shrunk_share: float | None = Field(
        None,
        ge=0.1,
        le=0.99,
        description="The share of omic associations expected to be shrunk away. Sets τ in place "
        "of tau.",
    )
    compare_tau: list[Annotated[float, Field(ge=TAU_RANGE[0], le=TAU_RANGE[1])]] = Field(
        [], description="Other values of τ to fit and compare by WAIC and LOO. Each costs a fit."
    )
    pathway_prior: Literal["beta", "uniform"] = Field(
        "beta",
        description="Prior of each pathway's dependence φ between its bounds: Beta(½, ½), which "
        "favours the ends, or uniform.",
    )
    treatment_prior: Normal = Field(
        Normal(mean=0, sd=10), description="Prior of each treatment effect α."
    )
    intercept_prior: Normal = Field(
        Normal(mean=0, sd=10),
        description="Prior of each feature's intercept. Time effects take its sd, around zero.",
    )
    subject_prior: InverseGamma = Field(
        InverseGamma(shape=1, scale=0.1),
        description="Prior of each feature's variance between subjects, and in a crossover also "
        "between a subject's arms.",
    )
    noise_prior: InverseGamma | None = Field(
        None,
        description="Prior of the noise variance σ². By default shape 1 and scale 0.1 per feature; "
        "if shared, shape ψ and scale ψ − 1, where ψ is a quarter of the visits.",
    )
    temporal_prior: SignedBeta = Field(
        SignedBeta(a=1, b=1),
        description="Prior of θ, the share of a deviation that carries over to the next visit.",
    )
    latent_prior: InverseGamma | None = Field(
        None,
        description="Prior of the latent temporal term's variance. By default shape ψ and scale "
        "ψ − 1, where ψ is a quarter of the times and at least 2.",
    )
    shrinkage_prior: HalfCauchy = Field(
        HalfCauchy(scale=1), description="Prior of the overall size of a feature's associations."
    )
    omic_step_prior: InverseGamma = Field(
        InverseGamma(shape=1, scale=1),
        description="Prior of the step variance of the random walk that fills missing omic values.",
    )

    engine: Literal["gibbs", "nuts"] = Field(
        "gibbs",
        description="The sampler: blocked Gibbs, or the far slower NUTS on the PyMC model. Both "
        "draw from the same posterior.",
    )
    draws: int = Field(
        500,
        ge=20,
        le=100_000,
        description="Draws kept from each chain. With nuts the default is 1000.",
    )
    warmup: int = Field(
        100,
        ge=20,
        le=100_000,
        description="Draws discarded at the start of each chain. Features without pathways, gaps "
        "or a second omic may use as few as a quarter of them. With nuts the default is 400.",
    )
    chains: int = Field(4, ge=1, le=32, description="Independent runs of the sampler.")
    extensions: int = Field(
        4,
        ge=0,
        le=8,
        description="How many times a Gibbs run that has not converged may double its length, for "
        "the features that lag. The number of draws kept stays the same.",
    )
    permutations: int = Field(
        5000,
        ge=99,
        le=100_000,
        description="Relabellings of the subjects behind the p and q of pathways.",
    )
    q_threshold: float = Field(0.05, gt=0, lt=1, description="A finding has a q below this.")
    keep_latent: bool = Field(
        False,
        description="Also keep the draws of intercepts, time effects, subject effects and missing "
        "values in the posterior. They can be large.",
    )

    @model_validator(mode="before")
    @classmethod
    def _longer_with_nuts(cls, given: Any) -> Any:
        """NUTS tunes itself during warm-up, and its runs cannot be extended."""
        if isinstance(given, dict) and given.get("engine") == "nuts":
            return {"draws": 1000, "warmup": 400} | given
        return given

    @model_validator(mode="after")
    def _one_source_of_tau(self) -> Self:
        if self.shrunk_share is not None and self.tau != DEFAULT_TAU:
            raise ValueError("tau and shrunk_share both set τ. Give only one of them.")
        return self

    @property
    def joint_bounds(self) -> bool:
        """Whether φ is bounded by positive definiteness alone."""
        return self.bounds == "joint" if self.bounds else self.preset == "extended"

    @property
    def shared_noise(self) -> bool:
        """Whether all features have one σ²."""
        return self.noise == "shared" if self.noise else self.preset == "published"

    @property
    def has_time_effects(self) -> bool:
        """Whether each feature has a time course common to all groups."""
        return self.preset == "extended" if self.time_effects is None else self.time_effects
