"""The kernel algorithm against scikit-learn, and against N-PLS written out on the data."""

import numpy as np
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import metabkit as mk
from benchmarks.pls_speed import peer
from metabkit.pls import algorithm, importance, problems, validation
from metabkit.pls.importance import balanced_bootstrap
from tests.pls.studies import QUICK, small


def response(study, model):
    group = np.where(study.samples["group"] == "control", -1.0, 1.0)
    time = np.where(study.samples["time"].isin([2, 4]), 10.0, 1.0)
    return {1: group, 2: time, 3: group * time}[model]


def test_bootstrap_matches_a_loop_over_scikit_learn():
    rng = np.random.default_rng(1)
    x, y = rng.lognormal(size=(24, 3000)), rng.normal(size=24)  # wide enough for several blocks
    counts = balanced_bootstrap(np.arange(24) // 2, 40, rng)
    scaled = algorithm.standardize(x[:, None], "slab")
    ours, unusable = importance.bootstrap(scaled, y[None, :, None], counts, 3)
    for name, components in (("vip", 3), ("weight", 1)):
        theirs = peer(x, y, counts, components)
        np.testing.assert_allclose(ours[f"{name}_mean"], theirs.mean(axis=0), rtol=1e-7)
        np.testing.assert_allclose(ours[f"{name}_sd"], theirs.std(axis=0, ddof=1), rtol=1e-7)
    whole = PLSRegression(1).fit(x, y)
    weights = whole.x_weights_[:, 0] * np.sign(whole.y_loadings_[0, 0])
    np.testing.assert_allclose(ours["weight"], weights, atol=1e-10)
    assert unusable == 0


@pytest.mark.parametrize("model", [1, 2, 3])
@pytest.mark.parametrize("crossover", [False, True])
def test_validation_matches_scikit_learn_with_gaps_filled_inside_folds(model, crossover):
    study = small(missed_visits=0.1, crossover=crossover)
    gaps = np.random.default_rng(2).random(study.values.shape) < 0.05
    study = study.replace(values=study.values.mask(gaps))
    fit = mk.pls.fit(study, model=model, components=3, **QUICK)

    class FillingScaler(StandardScaler):
        def transform(self, x):
            known = self.n_samples_seen_
            return np.nan_to_num(super().transform(x) * np.sqrt((known - 1) / known))

    y, pipeline = (
        response(study, model),
        make_pipeline(FillingScaler(), PLSRegression(3, scale=False)),
    )
    theirs = cross_val_predict(
        pipeline, study.values.to_numpy(), y, groups=study.samples["subject"], cv=LeaveOneGroupOut()
    )
    np.testing.assert_allclose(fit.predictions["prediction"], theirs, atol=1e-8)
    np.testing.assert_array_equal(fit.predictions["actual"], y)
    assert fit.validation.at[0, "q2"] == pytest.approx(r2_score(y, theirs))
    positive = y > (1 if model == 2 else 0)
    assert fit.validation.at[0, "auc"] == pytest.approx(roc_auc_score(positive, theirs))


@pytest.mark.parametrize("model", [1, 2, 3])
def test_new_samples_are_predicted_as_scikit_learn_does(model):
    study, new = small(), small(subjects=90)
    fit = mk.pls.fit(study, model=model, components=2, **QUICK)
    theirs = PLSRegression(2).fit(study.values, response(study, model)).predict(new.values)
    np.testing.assert_allclose(fit.predict(new)["prediction"], theirs, atol=1e-8)


def n_pls(x, y, components):
    """Bro's algorithm with explicit weights. Returns them, and the fitted y."""
    residual, scores, weights = y.copy(), [], []
    for _ in range(components):
        u = np.linalg.svd(residual)[0][:, 0]
        for _ in range(300):
            left, _, right = np.linalg.svd(np.einsum("i,itj->tj", u, x), full_matrices=False)
            t = np.einsum("itj,t,j->i", x, left[:, 0], right[0])
            q = residual.T @ t / np.linalg.norm(residual.T @ t)
            u = residual @ q
        scores.append(t)
        weights.append(right[0])
        basis = np.array(scores).T
        residual = residual - np.outer(basis @ np.linalg.lstsq(basis, u)[0], q)
    return np.array(weights), y - residual


@pytest.mark.parametrize(("responses", "centre"), [(1, True), (4, False), (4, True)])
def test_trilinear_fit_of_a_resample_matches_the_explicit_algorithm(responses, centre):
    rng = np.random.default_rng(3)
    x, y = rng.normal(size=(10, 4, 30)), rng.normal(size=(10, responses)) + 1
    counts = np.array([2, 0, 1, 3, 1, 0, 1, 1, 1, 2])
    rows = np.repeat(np.arange(10), counts)
    x_mean, y_mean = x[rows].mean(axis=0) * centre, y[rows].mean(axis=0) * centre
    weights, fitted = n_pls(x[rows] - x_mean, y[rows] - y_mean, 3)
    ours = algorithm.extract(algorithm.gram(x), y[None], counts[None], 3, centre=centre)
    np.testing.assert_allclose((ours.duals[:, 0] @ x.reshape(40, 30)) ** 2, weights**2, atol=1e-7)
    np.testing.assert_allclose(ours.fitted[-1, 0, rows], fitted + y_mean, atol=1e-6)


def test_centred_model_5_is_fitted_as_its_full_response_would_be():
    study = small()
    fit = mk.pls.fit(study, model=5, components=2, **QUICK)
    x = study.values.to_numpy().reshape(14, 4, -1)
    x = x - x.mean(axis=0)
    y = np.repeat([[-1.0, -1, -1, -1], [1, 10, 10, 1]], 7, axis=0)
    weights, fitted = n_pls(x / np.sqrt((x**2).mean(axis=(0, 1))), y - y.mean(axis=0), 2)
    np.testing.assert_allclose(fit.selection["weight"] ** 2, weights[0] ** 2, atol=1e-9)
    expected = (fitted + y.mean(axis=0)).ravel()
    np.testing.assert_allclose(fit.predict(study)["prediction"], expected, atol=1e-7)
    np.testing.assert_array_equal(fit.predictions["actual"], y.ravel())


def test_components_beyond_the_rank_add_nothing():
    rng = np.random.default_rng(4)
    x, y = rng.normal(size=(8, 1, 20)), rng.normal(size=(1, 8, 1))
    found = algorithm.extract(algorithm.gram(x), y, np.array([[4, 2, 2, 0, 0, 0, 0, 0]]), 5)
    assert (found.explained[:, 0] > 0).tolist() == [True, True, False, False, False]
    np.testing.assert_array_equal(found.fitted[4], found.fitted[1])


def test_components_stop_at_the_first_gain_under_two_percent():
    rmsecv = np.array([[10, 9.9, 5, 4], [10, 9, 8.9, 1], [10, 11, 1, 1], [10, 9, 8, 7]]).T
    assert validation.choose_components(rmsecv).tolist() == [1, 2, 1, 4]


@pytest.mark.parametrize("model", [3, 4])
def test_each_permutation_is_validated_as_if_it_were_the_real_labelling(model):
    settings = mk.pls.Settings(permutations=19)
    problem = problems.Problem(problems.plan_comparisons(small(), settings)[0][0], model, settings)
    labels = problem.relabel(np.random.default_rng(1)).labels

    def run(rows):
        return validation.cross_validate(problem, rows, problem.units, lambda steps: None)

    alone = [run(row[None]) for row in labels]
    assert len({each.components for each in alone}) > 1
    np.testing.assert_allclose(run(labels).q2, [each.q2[0] for each in alone])
