"""The ``dppca`` section of a study file."""

from typing import Literal

from pydantic import Field, field_validator

from metabkit.core.options import Options
from metabkit.core.priors import HalfCauchy, InverseGamma, Normal, TruncatedNormal


class Settings(Options):
    """Settings of dynamic probabilistic PCA. The priors of the model itself are the paper's."""

    components: int = Field(2, ge=1, description="Number of principal components.")
    center: Literal["once", "time"] = Field(
        "once",
        description="Subtract each feature's mean over all times (once), which keeps a shift that "
        "all subjects share, or its mean at each time (time), which leaves only how they differ.",
    )
    scale: Literal["none", "pareto", "unit"] = Field(
        "none",
        description="Divide each feature by nothing, by the root of its standard deviation "
        "(pareto) or by its standard deviation (unit).",
    )
    align: Literal["first", "pooled"] = Field(
        "first",
        description="Draw trajectories on the components of the first time, as published, or on "
        "those of all times pooled.",
    )
    by_group: bool = Field(True, description="Also fit each group alone.")
    influential: int = Field(
        5, ge=1, description="How many features with the largest PC1 loadings to take at each time."
    )
    max_degree: int = Field(
        3, ge=1, le=5, description="Highest power of time in a feature's trend: 3 is cubic."
    )
    q_threshold: float = Field(
        0.05, gt=0, le=0.5, description="A feature is a finding when its q is below this."
    )
    persistence_prior: TruncatedNormal = Field(
        TruncatedNormal(mean=0.75, sd=0.1**0.5, lower=-1, upper=1),
        description="How much of a log variance's departure from its mean lasts to the next time.",
    )
    innovation_prior: InverseGamma = Field(
        InverseGamma(shape=3, scale=0.25),
        description="Variance of the step that a log variance takes between times.",
    )
    noise_mean_prior: Normal = Field(
        Normal(mean=0, sd=10**0.5),
        description="Long-run log variance of the noise. 0 is the data's average variance.",
    )
    score_mean_prior: Normal = Field(
        Normal(mean=0, sd=10**0.5),
        description="Long-run log variance of a component. 0 is the data's average variance.",
    )
    loading_sd: float = Field(1, gt=0, description="Prior standard deviation of each loading.")
    subject_prior: HalfCauchy = Field(
        HalfCauchy(scale=1),
        description="In a feature's trend, the standard deviation between subjects as a multiple "
        "of that within them.",
    )
    engine: Literal["gibbs", "nuts"] = Field(
        "gibbs", description="The fast sampler, or PyMC's NUTS on the same posterior."
    )
    draws: int = Field(500, ge=20, description="Draws kept from each chain.")
    warmup: int = Field(200, ge=10, description="Draws discarded at the start of each chain.")
    chains: int = Field(4, ge=1, description="Independent chains.")
    extensions: int = Field(
        4,
        ge=0,
        le=10,
        description="How many times the gibbs engine may double a run that has not converged at "
        "eight sweeps per draw.",
    )

    @field_validator("persistence_prior")
    @classmethod
    def _stationary(cls, prior: TruncatedNormal) -> TruncatedNormal:
        if prior.lower < -1 or prior.upper > 1:
            raise ValueError("persistence lies between -1 and 1. Keep lower and upper within them.")
        return prior
