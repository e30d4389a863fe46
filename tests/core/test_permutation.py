import numpy as np
import pytest
from scipy import stats
from scipy.stats import false_discovery_control

from metabkit.inference.fdr import benjamini_hochberg
from metabkit.inference.permutation import p_values, relabel


@pytest.mark.parametrize(
    ("subjects", "kind"), [(np.arange(10), "independent"), (np.tile(np.arange(5), 2), "samples")]
)
def test_enumeration_matches_scipy(subjects, kind):
    rng = np.random.default_rng(0)
    groups = np.repeat([0, 1], 5)
    x = rng.normal(groups)
    null = relabel(subjects, groups, 999, rng)
    exact = stats.permutation_test(
        (x[:5], x[5:]), lambda a, b: a.mean() - b.mean(), permutation_type=kind
    )
    assert null.exact
    assert null.possible == len(exact.null_distribution)
    assert p_values(np.abs((2 * null.labels - 1) @ x)) == pytest.approx(exact.pvalue)


def test_random_labellings_swap_arms_within_crossover_subjects():
    subjects, groups = np.r_[0:12, 0:12, 12:18], np.r_[[0] * 12, [1] * 12, [0, 1] * 3]
    null = relabel(subjects, groups, 50, np.random.default_rng(0))
    assert null.labels.shape == (51, 30)
    assert null.possible == 2**12 * 20
    assert (null.labels[0] == groups).all()
    assert (null.labels[:, :12] + null.labels[:, 12:24] == 1).all()
    assert (null.labels[:, 24:].sum(axis=1) == 3).all()


@pytest.mark.parametrize(
    ("groups", "smallest"),
    [([0, 0, 1, 1], 2 / 6), ([0, 0, 0, 1, 1], 1 / 10), ([0, 0, 1, 1, 2, 2], 1 / 90)],
)
def test_only_two_equal_groups_have_a_mirror_image_that_ties(groups, smallest):
    null = relabel(np.arange(len(groups)), np.array(groups), 999, np.random.default_rng(0))
    assert null.smallest_p == pytest.approx(smallest)


def test_q_values_match_scipy_and_skip_missing():
    p = np.random.default_rng(0).random(30) ** 3
    q = benjamini_hochberg(np.r_[p, np.nan])
    np.testing.assert_allclose(q, np.r_[false_discovery_control(p), np.nan])
