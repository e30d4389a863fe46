"""Priors as plain values, shared by the samplers, the study file and the widgets.

In a study file a prior is the mapping of its parameters: ``{shape: 3, scale: 0.25}``.
"""

from typing import Any, Self

from pydantic import Field, model_validator

from metabkit.core.options import Options


class Prior(Options):
    """A distribution whose fields are its parameters."""

    def distribution(self) -> Any:
        """The frozen SciPy distribution."""
        from scipy import stats

        return self._freeze(stats)

    def _freeze(self, stats: Any) -> Any:
        raise NotImplementedError

    def __str__(self) -> str:
        parameters = ", ".join(f"{name}={value:g}" for name, value in self)
        return f"{type(self).__name__}({parameters})"


class Normal(Prior):
    """Normal distribution."""

    mean: float = Field(description="Centre.")
    sd: float = Field(gt=0, description="Standard deviation.")

    def _freeze(self, stats: Any) -> Any:
        return stats.norm(self.mean, self.sd)


class TruncatedNormal(Prior):
    """Normal distribution cut to an interval."""

    mean: float = Field(description="Centre before cutting.")
    sd: float = Field(gt=0, description="Standard deviation before cutting.")
    lower: float = Field(description="Lower end.")
    upper: float = Field(description="Upper end.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower >= self.upper:
            raise ValueError("lower must be below upper.")
        return self

    def _freeze(self, stats: Any) -> Any:
        ends = ((end - self.mean) / self.sd for end in (self.lower, self.upper))
        return stats.truncnorm(*ends, loc=self.mean, scale=self.sd)


class InverseGamma(Prior):
    """Inverse gamma distribution, with mean scale / (shape − 1)."""

    shape: float = Field(gt=0, description="Larger values hold the variance more firmly.")
    scale: float = Field(gt=0, description="The mean is scale / (shape − 1).")

    def _freeze(self, stats: Any) -> Any:
        return stats.invgamma(self.shape, scale=self.scale)


class HalfCauchy(Prior):
    """Cauchy distribution folded at zero."""

    scale: float = Field(gt=0, description="The median.")

    def _freeze(self, stats: Any) -> Any:
        return stats.halfcauchy(scale=self.scale)
