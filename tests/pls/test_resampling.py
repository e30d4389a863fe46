import numpy as np
import pytest

from metabkit.pls.importance import balanced_bootstrap
from metabkit.pls.validation import folds

UNITS = np.repeat([5, 2, 9, 7, 3, 8, 4], 3)


@pytest.mark.parametrize(("most", "sizes"), [(3, [6, 6, 9]), (20, [3] * 7)])
def test_folds_are_even_and_keep_a_unit_together(most, sizes):
    fold_of = folds(UNITS, most, np.random.default_rng(1))
    assert sorted(np.bincount(fold_of)) == sizes
    assert not np.ptp(fold_of.reshape(-1, 3), axis=1).any()


def test_bootstrap_draws_whole_units_equally_often():
    counts = balanced_bootstrap(UNITS, 50, np.random.default_rng(1))
    assert (counts.sum(axis=0) == 50).all()
    assert (counts.sum(axis=1) == len(UNITS)).all()
    assert not np.ptp(counts.reshape(50, -1, 3), axis=2).any()
    assert counts.max() > 1


def test_bootstrap_keeps_group_sizes_in_an_unfinished_crossover():
    units, groups = np.array([0, 0, 1, 1, 2, 3, 4, 5]), np.array([0, 1, 0, 1, 0, 0, 1, 1])
    counts = balanced_bootstrap(units, 40, np.random.default_rng(1), groups=groups)
    assert (counts @ groups == 4).all()
    assert (counts @ (1 - groups) == 4).all()
    assert (counts[:, 0] == counts[:, 1]).all()
    assert (counts.std(axis=0) > 0).all()
