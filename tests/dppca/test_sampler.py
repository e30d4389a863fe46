"""The fast sampler against the prior that generated its data, and against PyMC."""

import numpy as np
import pytest
from scipy import linalg, stats

import metabkit as mk
from metabkit.core.timecourse import arrange, simulated_study
from metabkit.dppca import gibbs
from metabkit.dppca.draws import Draws, loadings_given, thinned_positions
from metabkit.dppca.panels import PanelData, ppca, prepare_panels, procrustes
from metabkit.sampling.convergence import r_hat_and_ess

# No prior is at its default, so that a setting which the sampler ignored would show.
PRIORS = {
    "loading_sd": 0.7,
    "noise_mean_prior": {"mean": -1, "sd": 0.8},
    "score_mean_prior": {"mean": 0.3, "sd": 1.2},
    "innovation_prior": {"shape": 4, "scale": 1},
    "persistence_prior": {"mean": 0.3, "sd": 0.5, "lower": -0.8, "upper": 0.95},
}


def from_prior(settings, n, times, p, rng, censor):
    """A panel with missing cells, a missed visit and an empty time, and the truth behind it.

    At the last time one sample lacks most features, so that those packed together have a gap.
    """
    q = settings.components
    means = [settings.noise_mean_prior] + [settings.score_mean_prior] * q
    mean = rng.normal([m.mean for m in means], [m.sd for m in means])
    phi, step = settings.persistence_prior, settings.innovation_prior
    candidates = rng.normal(phi.mean, phi.sd, 200)
    phi = candidates[(candidates > phi.lower) & (candidates < phi.upper)][: q + 1]
    variance = step.scale / rng.gamma(step.shape, size=q + 1)
    h = rng.normal(0, np.sqrt(variance), (times, q + 1))
    h[0] /= np.sqrt(1 - phi**2)
    for t in range(1, times):
        h[t] += phi * h[t - 1]
    h += mean
    w = rng.normal(0, settings.loading_sd, (times, q, p))
    u = rng.normal(0, np.exp(h[:, 1:, None] / 2), (times, q, n))
    x = rng.normal(u.mT @ w, np.exp(h[:, :1, None] / 2)).transpose(1, 0, 2)
    x[0, 0, 0] = x[1, 0, :2] = x[2, -1, 1] = x[-1, 1] = x[:, 2] = x[0, -1, 2:] = np.nan
    limits = np.full_like(x, np.nan)
    if censor:  # about 40% of two thirds of the features, at limits that differ by sample
        limit = np.linspace(-0.8, 0.4, n)[:, None, None] + np.where(np.arange(p) % 3 == 1, -99, 0)
        limits = np.where(x < limit, limit, np.nan)
    panel = PanelData(
        "all",
        np.where(np.isnan(limits), x, limits - 0.5),
        limits,
        q,
        np.zeros(times),
        np.zeros((times, p)),
        0.0,
    )
    ar = np.column_stack([mean, phi, variance])
    truth = Draws.ordered(*(part[None, None] for part in (u, w, h.T, ar)))
    return panel, truth, w[:1], u[:1]


def invariants(panel, draws, w, u):
    """Draw × quantity: what rotation does not change. `w` and `u` are those of the first time."""
    size = len(w)
    h, ar = (a.reshape(size, *a.shape[2:]) for a in (draws.log_variance, draws.ar))
    fitted, outer = u.mT @ w, w.mT @ w
    residual = np.nansum((panel.values[panel.visited[:, 0], 0] - fitted) ** 2, axis=(1, 2))
    return np.column_stack(
        [
            h.reshape(size, -1),
            ar.reshape(size, -1),
            h[:, -2, 0] - h[:, -1, 0],
            fitted[:, [0, 1, 2], [0, -1, 2]],  # the first of these cells is missing
            outer[:, [0, -1, 2], [0, -1, 3]],
            np.linalg.eigvalsh(w @ w.mT),
            np.linalg.eigvalsh(u @ u.mT),
            residual / np.exp(h[:, 0, 0]),
        ]
    )


def calibration(q, n, p, studies, censor):
    """The smallest p, Bonferroni-corrected, that the truth's ranks among draws are uniform."""
    settings, ranks = mk.dppca.Settings.parse({"components": q, **PRIORS}), []
    for seed in np.random.SeedSequence([q, n, p]).spawn(studies):
        rng = np.random.default_rng(seed)
        panel, truth, w, u = from_prior(settings, n, 4, p, rng, censor)
        chain = gibbs.Chain(panel, gibbs.pack(panel), settings, *seed.spawn(1))
        chain.advance(1, 100, relax=0.0)
        chain.advance(1, 300)
        draws = Draws.ordered(*(part[None] for part in chain.advance(39, 40)))
        drawn = loadings_given(panel, draws, 0, np.arange(39), settings.loading_sd, rng)
        below = invariants(panel, draws, *drawn) < invariants(panel, truth, w, u)
        ranks.append(below.sum(axis=0))
    ranks = np.array(ranks)
    counts = np.array([np.bincount(column // 4, minlength=10) for column in ranks.T])
    # A shift or a wrong width is seen sooner in the first two moments than in a histogram.
    centred, uniform = ranks - 19.5, np.arange(40) - 19.5
    z = [(centred**k - np.mean(uniform**k)).mean(axis=0) / np.std(uniform**k) for k in (1, 2)]
    moments = 2 * stats.norm.sf(np.abs(z).ravel() * np.sqrt(studies))
    every = np.concatenate([stats.chisquare(counts, axis=1).pvalue, moments])
    return min(1, every.min() * len(every)), ranks.shape[1]


def test_ranks_of_the_truth_are_uniform():
    assert calibration(2, 5, 14, 150, censor=True)[0] > 0.01


@pytest.mark.validation
@pytest.mark.parametrize(("q", "n", "p"), [(1, 4, 7), (2, 5, 40), (2, 14, 5), (3, 6, 10)])
@pytest.mark.parametrize("censor", [False, True])
def test_simulation_based_calibration(q, n, p, censor):
    corrected, quantities = calibration(q, n, p, 1000, censor)
    print(f"\nSBC {q=} {n=} {p=} {censor=}: {quantities} quantities, corrected p {corrected:.2f}")
    assert corrected > 0.01


def small_study(censor=False):
    study = mk.dppca.simulate(
        subjects=8, times=4, features=14, influential=0, missing=0.02, missed_visits=0.06, seed=3
    ).study
    if not censor:
        return study
    course = arrange(study, "DPPCA")
    limits = np.where(np.arange(14) % 2, -np.inf, 0.0)
    return simulated_study(course.values, course.series, course.times, title="Low", limits=limits)


def small_problem(components=2, censor=False, **options):
    settings = mk.dppca.Settings.parse({"components": components, **PRIORS, **options})
    return prepare_panels(small_study(censor), settings)[1][0], settings


def test_packing_keeps_the_gram_matrix_and_ignores_how_many_features_share_their_gaps():
    course = arrange(mk.dppca.simulate(features=2000).study, "DPPCA")
    course.values[4, 3, 5:] = np.nan
    study = simulated_study(course.values, course.series, course.times, title="Gap")
    panel = prepare_panels(study, mk.dppca.Settings())[1][0]
    packed = gibbs.pack(panel)
    assert list(packed.columns[2:4]) == [15 + 2, 5 + 15 + 2]
    assert list(packed.spare[2:4]) == [2000 - 15, 1995 - 15]
    values = panel.at(3)[0]
    np.testing.assert_allclose(packed.values[3] @ packed.values[3].T, values @ values.T, atol=1e-7)


@pytest.mark.parametrize("q", [1, 2, 3])
def test_procrustes_is_scipys(q):
    rng = np.random.default_rng(0)
    moving, target = rng.normal(size=(20, q, 6)), rng.normal(size=(q, 6))
    expected = [linalg.orthogonal_procrustes(own.T, target.T)[0].T for own in moving]
    np.testing.assert_allclose(procrustes(moving, target), expected, atol=1e-10)


def test_ppca_is_scikit_learns():
    from sklearn.decomposition import PCA

    values = np.random.default_rng(0).normal(size=(40, 6)) * [5, 3, 1, 1, 1, 1]
    values -= values.mean(axis=0)
    loadings = ppca(values, np.ones_like(values), 2)[0]
    pca = PCA(2).fit(values)
    expected = (pca.get_covariance() - pca.noise_variance_ * np.eye(6)) * 39 / 40
    np.testing.assert_allclose(loadings.T @ loadings, expected, atol=1e-10)


def test_pymc_model_has_the_published_density():
    panel, settings = small_problem(components=3)
    built, rng = mk.dppca.pymc_model(small_study(), settings=settings), np.random.default_rng(0)
    mean, phi, step = rng.normal(size=4), rng.uniform(-0.5, 0.9, 4), rng.uniform(0.1, 1, 4)
    h, w = rng.normal(size=(4, 4)), rng.normal(size=(3, 4, 14))
    expected = (
        stats.norm.logpdf(mean, [-1, 0.3, 0.3, 0.3], [0.8, 1.2, 1.2, 1.2]).sum()
        + settings.persistence_prior.distribution().logpdf(phi).sum()
        + settings.innovation_prior.distribution().logpdf(step).sum()
        + stats.norm.logpdf(w, 0, 0.7).sum()
        + panel.lost @ h[0] / 2
    )
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    for j in range(4):
        covariance = step[j] / (1 - phi[j] ** 2) * phi[j] ** lags
        expected += stats.multivariate_normal.logpdf(h[j] - mean[j], cov=covariance)
    for i, t in zip(*np.nonzero(panel.visited), strict=True):
        x = panel.values[i, t] / np.exp(panel.level / 2)
        own = w[:, t, np.isfinite(x)]
        covariance = own.T * np.exp(h[1:, t]) @ own + np.exp(h[0, t]) * np.eye(own.shape[1])
        expected += stats.multivariate_normal.logpdf(x[np.isfinite(x)], cov=covariance)
    point = {
        "mean_log_variance": mean,
        "persistence_interval__": np.log((phi + 0.8) / (0.95 - phi)),
        "innovation_variance_log__": np.log(step),
        "log_variance": h,
        "loadings": w,
    }
    density = built.compile_logp(jacobian=False, mode="FAST_COMPILE")
    assert density(point) == pytest.approx(expected, rel=1e-7)


def z_of_mean(terms):
    """For ... × draw × scalar. Hall's (1992) correction keeps z normal where terms are skewed."""
    size, skew = terms.shape[-2], stats.skew(terms, axis=-2)
    t = terms.mean(axis=-2) / terms.std(axis=-2)
    return np.sqrt(size) * (t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / (6 * size))


def test_gibbs_draws_balance_the_gradient_of_the_pymc_model():
    """Under the model's own posterior, E[∇ log p] = 0 and E[(θ − Eθ) ∇ log p] = −1 (Stein)."""
    from metabkit.dppca.model import censored_cells

    panel, settings = small_problem(censor=True)
    built, size = mk.dppca.pymc_model(small_study(censor=True), settings=settings), 600
    chain = gibbs.Chain(panel, gibbs.pack(panel), settings, np.random.SeedSequence(1))
    chain.advance(1, 500, relax=0.0)
    draws, rng = Draws(*(part[None] for part in chain.advance(size, 40))), np.random.default_rng(0)
    w, u = zip(
        *(loadings_given(panel, draws, t, np.arange(size), 0.7, rng) for t in range(4)), strict=True
    )
    h, (mean, phi, variance) = draws.log_variance[0], draws.ar[0].transpose(2, 0, 1)
    fitted = np.zeros((size, 4, 8, 14))
    for t in range(4):
        fitted[:, t, panel.visited[:, t]] = u[t].mT @ w[t]
    time, series, feature = censored_cells(panel)
    sd = np.exp(h[:, 0, time] / 2)
    bound = (panel.limits[series, time, feature] - fitted[:, time, series, feature]) / sd
    depth = sd * (bound - stats.norm.ppf(rng.random(bound.shape) * stats.norm.cdf(bound)))
    points = {
        "mean_log_variance": mean - panel.level,
        "persistence_interval__": np.log((phi + 0.8) / (0.95 - phi)),
        "innovation_variance_log__": np.log(variance),
        "log_variance": h - panel.level,
        "loadings": np.stack(w, axis=2),
        "depth_log__": np.log(depth) - panel.level / 2,
    }
    assert list(points) == [variable.name for variable in built.value_vars]
    gradient = built.compile_dlogp(mode="FAST_COMPILE")
    slopes = np.array([gradient({k: v[d] for k, v in points.items()}) for d in range(size)])
    theta = np.hstack([own.reshape(size, -1) for own in points.values()])
    moments = np.array([slopes, (theta - theta.mean(axis=0)) * slopes + 1])
    # Each scalar alone, then each variable as a whole, which shows a small bias that all share.
    starts = np.cumsum([0, *(own[0].size for own in points.values())])[:-1]
    for terms in (moments, np.add.reduceat(moments, starts, axis=2)):
        z = z_of_mean(terms)
        assert np.abs(z).max() < 4.5
        assert np.mean(z**2) ** 0.5 < 1.5
    too_wide = (theta - theta.mean(axis=0)) * slopes * 1.05**2 + 1
    assert np.abs(z_of_mean(np.add.reduceat(too_wide, starts, axis=1))).max() > 4.5


def test_the_pymc_model_of_a_group_draws_from_its_prior():
    import pymc as pm

    study = mk.dppca.simulate(subjects=(4, 5), times=3, features=6).study
    built = mk.dppca.pymc_model(study, group="treated", **PRIORS)
    x, h = pm.draw([built["x"], built["log_variance"]], 300, random_seed=1, mode="FAST_COMPILE")
    assert x.shape == (300, 3, 5, 6)
    variance = np.exp(h[:, 0]) + 0.7**2 * np.exp(h[:, 1:]).sum(axis=1)
    assert (x**2 / variance[..., None, None]).mean() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(h.mean(axis=(0, 2)), [-1, 0.3, 0.3], atol=0.25)
    with pytest.raises(mk.InputError, match='Did you mean "treated"'):
        mk.dppca.pymc_model(study, group="treatd")


@pytest.mark.validation
@pytest.mark.parametrize("censor", [False, True])
def test_engines_agree(censor):
    from metabkit.dppca import model
    from metabkit.sampling.nuts import compile_model, nuts

    panel, settings = small_problem(draws=2000, censor=censor)
    rng, picks = np.random.default_rng(0), thinned_positions(8000, 8000)
    (fast,) = gibbs.sample([panel], settings, [np.random.SeedSequence(1)])
    ours = invariants(panel, fast, *loadings_given(panel, fast, 0, picks, 0.7, rng))

    built = model.build_model(panel, settings)
    model.set_initial_values(built, panel, settings)
    posterior, _ = nuts(compile_model(built), draws=2000, warmup=400, chains=4, seed=1)
    slow = model.with_scores(panel, posterior, rng)
    # NUTS's own loadings, in the order that `with_scores` gave the components.
    order = np.argsort(-posterior["log_variance"].to_numpy()[:, :, 1:].mean(axis=3), axis=2)
    w = np.take_along_axis(posterior["loadings"].to_numpy()[:, :, :, 0], order[..., None], axis=2)
    u = slow.scores[:, :, 0, :, : panel.visited[:, 0].sum()]
    theirs = invariants(panel, slow, w.reshape(8000, 2, -1), u.reshape(8000, 2, -1))

    # The share of each engine's draws below the pooled 10%, 50% and 90% points.
    cuts = np.quantile(np.vstack([ours, theirs]), [0.1, 0.5, 0.9], axis=0)
    below = [(x[:, None] < cuts).reshape(4, 2000, -1).astype(float) for x in (ours, theirs)]
    error = np.sqrt(sum(x.var(axis=(0, 1)) / r_hat_and_ess(x)[1] for x in below))
    z = (below[0].mean(axis=(0, 1)) - below[1].mean(axis=(0, 1))) / error
    print(
        f"\n{z.size} quantiles: largest |z| {np.abs(z).max():.2f}, rms {np.mean(z**2) ** 0.5:.2f}"
    )
    assert np.abs(z).max() < 4
    assert np.mean(z**2) ** 0.5 < 1.4


@pytest.mark.validation
def test_nuts_engine_gives_the_same_tables():
    study = mk.dppca.simulate(subjects=(9, 12), times=4, features=14, influential=2).study
    fast, slow = (
        mk.dppca.fit(study, engine=engine, draws=300, chains=2, **PRIORS)
        for engine in ("gibbs", "nuts")
    )
    assert "NUTS" in slow.methods
    for name in ("scores", "loadings", "variances", "persistence"):
        ours, theirs = getattr(fast, name), getattr(slow, name)
        gaps = (ours["mean"] - theirs["mean"]).abs() / (ours["upper"] - ours["lower"])
        assert gaps.max(skipna=False) < 0.12, name


def test_a_run_that_mixes_slowly_is_extended_up_to_the_cap(monkeypatch):
    monkeypatch.setattr(gibbs, "FIRST_THIN", 1)
    monkeypatch.setattr(gibbs, "FULL_THIN", 1)
    study = mk.dppca.simulate(subjects=10, times=3, features=40, noise_variance=1e4).study

    def run(extensions):
        settings = mk.dppca.Settings(draws=301, extensions=extensions)
        (draws,) = gibbs.sample(
            prepare_panels(study, settings)[1], settings, [np.random.SeedSequence(0)]
        )
        assert draws.ar.shape[:2] == (4, 301)
        return draws.sweeps // 301, r_hat_and_ess(draws.log_variance)[1].min()

    (none, short), (capped, _), (free, long) = run(0), run(1), run(10)
    assert (none, capped) == (1, 2)
    assert 2 < free < 1024
    assert short < 150
    assert long > 360
