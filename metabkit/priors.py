"""Priors as plain values, shared by the samplers, the study file and the widgets."""

from metabkit.core.priors import HalfCauchy, InverseGamma, Normal, Prior, TruncatedNormal

__all__ = ["HalfCauchy", "InverseGamma", "Normal", "Prior", "TruncatedNormal"]
