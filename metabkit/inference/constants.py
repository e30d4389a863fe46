"""Every constant of the test of features, with its origin.

"Tuned" means on ``python -m benchmarks.planted regimes``, with the noise of HuMet's sugar drink,
the seals, the infants and the onion study, and with seeds under 1,000.
"""

# The shapes over time
MOST_POSITIONS = 8  # numerical: of steps and wide peaks, to bound the work with many times
SAME_SHAPE = 0.999  # numerical: the correlation from which two shapes are tested once
SHAPE_PRIOR = 15  # tuned: so many findings have as much say in the shapes' weights as even weights
MANY = 5  # tuned: so many findings of the first shape alone let its p stand beside the combined,
MANY_TIMES = 2  # tuned: if they are also so many times the combined test's
FIRST_LOOK = 0.05  # literature: the usual limit for q. It picks the features that count as found

# The variances
MOST_PRIOR_DF = 12  # tuned: correlated features agree by chance, which passes for a sharp prior
LEAST_OWN_VARIANCE = 0.5  # tuned: moderation at most halves a variance, which outliers may raise
FEWEST_FOR_PRIOR = 10  # numerical: features from which a prior's level, slope and spread are learnt
SMALL_PANEL_DF = 8  # tuned: the most that a feature's other contrasts add in a smaller panel
BYSTANDER = 0.1  # numerical: a subject with less of the largest weight only informs the prior
GAP_RATIO = 1.0  # numerical: the variance between series over that within, for filling gaps

# The latent factors
FEATURES_PER_FACTOR = 8  # tuned
CONTRASTS_PER_FACTOR = 4  # tuned
EDGE_MARGIN = 1.1  # numerical: the largest component of pure noise strays a little past its limit
MOST_FACTORS = 20  # numerical: bounds the work in cohorts
FACTOR_SAY = 0.6  # tuned: the weight of the p with factors, in the geometric mean with that without
FACTOR_HANDICAP = 1.5  # tuned: holding the factors equal raises a p at most so many times

# The p-values
LARGEST_P = 0.95  # numerical: Cauchy's combination would let a p near 1 cancel any evidence
LEAST_NULL_SHARE = 0.5  # numerical: a floor, since correlated features pass together
CHECKED_P = 1e-4  # the smallest p whose rate is checked. Smaller ones rest on normal tails
