"""The one place that tests a feature: design, mixed models, moderation, permutation and FDR."""
