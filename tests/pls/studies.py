"""Small studies for the PLS tests."""

import metabkit as mk

QUICK = {"permutations": 99, "resamples": 30}


def small(**options):
    return mk.pls.simulate(
        **({"subjects": 7, "features": 60, "discriminating": 12} | options)
    ).study


def with_values(study, change):
    """The study after `change` has edited a copy of its values."""
    values = study.values.copy()
    change(values)
    return study.replace(values=values)


def keep(study, condition):
    return study.select(samples=list(study.samples.query(condition).index))


def assert_no_nan(fit):
    for name in ("selection", "validation", "cross_validation", "null", "predictions"):
        numbers = getattr(fit, name).select_dtypes("number")
        assert (numbers.abs() < float("inf")).all(axis=None), name
