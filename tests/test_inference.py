import numpy as np
import pytest
from helpers import Counted
from instruments import meters
from intervals import dose, mixture
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.optimize import brentq, minimize
from scipy.special import kl_div

from skbpge import (
    PoissonInverseRegressor,
    PoissonInverseRegressorCV,
    QuadraticInverseRegressor,
    align_phase,
)
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse
from skbpge.inference import FitDisplay, infer
from skbpge.operators import Convolution
from skbpge.penalties import Roughness

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def inferred(X, y, est=None, **data):
    return infer((est or PoissonInverseRegressor()).fit(X, y, **data), X, y, **data)


@pytest.mark.parametrize(
    ("count", "background", "level", "expected"),
    [(10, 0, 0.95, (5.011, 17.539)), (0, 0, 0.95, (0, 1.921)), (2, 3, 0.9, (0, 2.602))],
)
def test_one_bin(count, background, level, expected):
    result = inferred([[1]], [count], background=background)
    assert result.interval(0, level=level) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("count", "background", "expected"),
    [(0, 0, (0, 2.44)), (10, 0, (5.5, 16.5)), (2, 3, (0, 3.04)), (10, 3, (2.63, 13.5))],
)
def test_one_bin_as_feldman_and_cousins_have_it(count, background, expected):
    result = inferred([[1]], [count], background=background)
    ends = result.interval(0, level=0.9, method="simulation")
    assert ends == pytest.approx(expected, abs=0.03)


def test_simulation_meets_the_profile_at_many_counts():
    result = inferred([[1, 1], [0, 4]], [150, 200])
    simulated = result.interval(0, level=0.68, method="simulation")
    assert simulated == pytest.approx(result.interval(0, level=0.68), abs=1.5)


@pytest.mark.parametrize(
    ("on", "off", "alpha"), [(30, 100, 0.1), (5, 0, 0.2), (900, 800, 1)]
)
def test_the_pvalue_of_li_and_ma(on, off, alpha):
    """Their equation 17, in The Astrophysical Journal 272, 1983."""
    total = on + off
    gain = on * np.log((1 + alpha) / alpha * on / total)
    gain += off * np.log((1 + alpha) * off / total) if off else 0
    p = inferred([[1, alpha], [0, 1]], [on, off]).pvalue(0)
    assert p == pytest.approx(stats.norm.sf(np.sqrt(2 * gain)), rel=1e-4)


def test_pvalues_at_the_extremes_and_of_a_difference():
    result = inferred(np.eye(3), [0, 20, 35])
    assert result.pvalue().tolist() == [1, 0, 0]
    expected = stats.chi2.sf(2 * kl_div([20, 35], 27.5).sum(), 1)
    assert result.pvalue([0, 1, -1]) == pytest.approx(expected, rel=1e-3)


def test_unknowns_that_are_barely_seen_or_not_at_all():
    est, X, y = PoissonInverseRegressor(), [[1, 0, 0], [1, 1e-6, 0]], [100, 110]
    result = inferred(X, y, est)
    lower, upper = result.interval()
    assert est.coef_[1] == pytest.approx(1e7)
    assert (lower[1], lower[2], upper[2], result.stderr[2]) == (0, 0, np.inf, np.inf)
    assert result.stderr[:2] == pytest.approx([10, 210**0.5 * 1e6])
    assert 3e7 < upper[1] < 5e7
    with pytest.warns(UserWarning, match="No row sees unknown 2.*no limit"):
        assert result.interval([1, 0, 1]) == result.interval(0)


def test_errors_over_a_wide_range_and_with_a_slight_dependence(rng):
    assert_allclose(
        inferred(np.eye(3), [1e11, 100, 4]).stderr ** 2, [1e11, 100, 4], rtol=1e-3
    )
    X = rng.random((20, 3))
    X = np.c_[X, X @ [1, 0.02, 0]]
    errors = inferred(X, rng.poisson(50 * X.sum(axis=1))).stderr
    assert np.isinf(errors).tolist() == [True, True, False, True]


def lazy(matrix):
    return pytest.importorskip("dask.array").from_array(matrix)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, Counted, lazy])
def test_a_profile_agrees_with_a_constrained_solver(form, rng, monkeypatch):
    monkeypatch.setattr("skbpge._storage.convert.SMALL", 0)
    X, w, t = rng.random((30, 4)) ** 3, rng.integers(0, 3, 30), rng.uniform(1, 2, 30)
    y, c = (
        rng.poisson(t * (X @ [9, 0, 4, 1] + 2) + 1) + rng.normal(0, 1, 30),
        np.array([1, 2, 0, -1]),
    )
    est = PoissonInverseRegressor(0.5, fit_intercept=True, read_noise=3)
    result = inferred(form(X), y, est, sample_weight=w, background=1, exposure=t)

    def least(*constraints):
        def misfit(x):
            return w @ kl_div(y + 9, t * (X @ x[:4] + x[4]) + 10)

        settings = {"bounds": [(0, None)] * 5, "constraints": constraints, "tol": 1e-12}
        return minimize(misfit, np.ones(5), method="SLSQP", **settings).fun

    for end in result.interval(c, level=0.9):
        rise = (
            least({"type": "eq", "fun": lambda x, end=end: c @ x[:4] - end}) - least()
        )
        assert 2 * rise == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)
    monkeypatch.undo()
    dense = inferred(X, y, est, sample_weight=w, background=1, exposure=t)
    assert_allclose(result.covariance, dense.covariance, rtol=1e-3)
    assert_allclose(result.residuals, dense.residuals, atol=1e-3)


def test_the_flux_through_an_operator_too_large_for_a_covariance(rng):
    X = Convolution(np.outer([1, 8, 1], [1, 8, 1]) / 100, (70, 70), "periodic")
    y = rng.poisson(200, 4900)
    result, n = inferred(X, y), y.sum()
    with pytest.raises(ValueError, match=r"limit is 4,000.*interval\(of=c\)"):
        result.stderr  # noqa: B018
    expected = [
        brentq(lambda s: 2 * kl_div(n, s) - 3.8415, n, n * f) for f in (0.9, 1.1)
    ]
    assert result.interval(np.ones((70, 70))) == pytest.approx(expected, abs=5)


@pytest.mark.parametrize("penalty", ["l2", "tv", "roughness", "entropy"])
def test_the_covariance_is_the_scatter_of_a_penalised_fit(penalty, rng):
    X, _, x = make_poisson_inverse(12, 5, scale=1e4, random_state=0)
    theta = {"l2": 5e-6, "tv": 0.02}.get(penalty, 0.03)
    est = PoissonInverseRegressor(theta, penalty=penalty, tol=1e-8)
    result, y = inferred(X, X @ x, est), X @ x
    # The response to each count, by differences, stands in for repeated data.
    moved = est.fit(X, y[:, None] + np.c_[np.eye(12), -np.eye(12)]).coef_
    response = (moved[:12] - moved[12:]).T / 2
    assert_allclose(result.stderr, np.sqrt(response**2 @ y), rtol=0.02)


def test_residuals_and_dof_are_those_of_a_glm():
    X, y, _ = make_poisson_inverse(20, 3, scale=900, random_state=0)
    est = PoissonInverseRegressor()
    result, mean = inferred(X, y, est), est.predict(X)
    leverage = (np.linalg.qr(X / np.sqrt(mean)[:, None])[0] ** 2).sum(axis=1)
    assert_allclose(result.residuals, (y - mean) / np.sqrt(mean * (1 - leverage)))
    assert (result.dof, result.deviance) == pytest.approx((17, 2 * est.objective_))
    assert result.goodness_of_fit == pytest.approx(
        stats.chi2.sf(result.deviance, 17), abs=0.005
    )


def test_a_wrong_model_scores_well_and_is_rejected(rng):
    t, est = np.linspace(0, 10, 64)[:, None], PoissonInverseRegressor()
    X, y = np.exp(-t / [0.5, 4]), rng.poisson(np.exp(-t / [1, 3]) @ [2e4, 2e4])
    assert inferred(X, y, est).goodness_of_fit < 1e-10
    assert est.score(X, y) > 0.95


@pytest.mark.parametrize("counts", [50, 3000])
def test_coverage_and_the_rejection_of_a_true_model(counts, rng):
    signatures = rng.dirichlet(np.full(96, 0.3), 20).T
    covered, rejected, _ = mixture(signatures, counts, 400, rng)
    assert 0.91 <= covered.min() <= covered.max() < 1
    assert 0.02 < rejected < 0.08


def test_the_dose_from_ten_spheres(real_data, rng):
    covered, lower, upper = dose(real_data("bonner.npz"), 3, 1e4, 60, rng)
    assert covered >= 0.93
    assert 0.3 < lower < 1 < upper < 3


def test_dicentrics_give_the_errors_of_r(real_data):
    data = real_data("dicentrics.npz")
    X, y, cells = data["dose"][:, None] ** [0, 1, 2], data["y"], data["cells"]
    assert_allclose(inferred(X, y, exposure=cells).covariance, data["cov"], rtol=1e-3)
    est = PoissonInverseRegressor(fit_intercept=True)
    table = inferred(X[:, 1:], y, est, exposure=cells).summary()
    assert table["name"].tolist() == ["x0", "x1", "intercept"]
    assert_allclose(table["stderr"], np.roll(data["se"], -1), rtol=1e-3)


def test_many_columns_and_a_search(rng):
    X, _, x = make_poisson_inverse(30, 3, scale=20, random_state=0)
    Y = rng.poisson(X @ x, (7, 30)).T
    many, one = inferred(X, Y), inferred(X, Y[:, 4])
    for name in (
        "stderr",
        "covariance",
        "deviance",
        "dof",
        "goodness_of_fit",
        "residuals",
    ):
        assert_allclose(getattr(many, name)[4], getattr(one, name), rtol=1e-4)
    for name in ("lower", "upper", "pvalue"):
        assert_allclose(many.summary()[name][4], one.summary()[name], rtol=1e-3)
    searched = inferred(
        X, Y[:, 4], PoissonInverseRegressorCV(thetas=[0.3], penalty="l2")
    )
    assert_allclose(searched.interval(np.eye(3)), one.interval(), rtol=1e-3)


def test_names_from_a_frame():
    pd = pytest.importorskip("pandas")
    result = inferred(pd.DataFrame({"a": [1, 0], "b": [0, 1]}), [3, 10])
    assert (
        result.interval("b")
        == result.interval(-1)
        == result.interval(pd.Series({"b": 1, "a": 0}))
    )
    assert pd.DataFrame(result.summary()).set_index("name").loc[
        "b", "upper"
    ] == pytest.approx(17.539, 1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"of": 2}, "of=2"),
        ({"of": "c"}, "of='c'"),
        ({"of": [1, 2, 3]}, "of must"),
        ({"of": [1, np.nan]}, "of contains NaN"),
        ({"level": 95}, "level must"),
        ({"method": "bootstrap"}, "method must"),
        ({"of": [1, 1], "method": "simulation"}, "single coefficients"),
    ],
)
def test_bad_requests(settings, message):
    with pytest.raises(ValueError, match=message):
        inferred(np.eye(2), [3, 10]).interval(**settings)


def test_other_data_than_those_of_the_fit():
    est = PoissonInverseRegressor().fit([[1], [1]], [3, 10], [1, 9])
    with pytest.warns(UserWarning, match="not seem to be fitted to these data"):
        infer(est, [[1], [1]], [3, 10])
    with pytest.raises(ValueError, match="reference is no part"):
        infer(est, [[1], [1]], [3, 10], reference=1)


@pytest.mark.parametrize(
    ("field", "loss", "offset"),
    [
        ("real", "intensity", False),
        ("complex", "intensity", True),
        ("complex", "poisson", False),
    ],
)
def test_quadratic_errors_are_the_scatter_over_repeated_data(field, loss, offset, rng):
    X, q, x = make_quadratic_inverse(50, 3, density=1, field=field, random_state=0)
    q, x, sigma = 400 * q + 20, 20 * x, rng.uniform(3, 9, 50)
    data = (
        {"background": 20}
        if loss == "poisson"
        else {"background": 20, "sample_weight": sigma**-2}
    )
    Y = (
        rng.poisson(q, (200, 50))
        if loss == "poisson"
        else rng.normal(q, sigma, (200, 50))
    )
    est = QuadraticInverseRegressor(loss=loss, fit_intercept=offset, init=x)
    result = inferred(X, Y.T, est, **data)
    errors = np.array([align_phase(v, x) - x for v in est.coef_])
    assert_allclose(
        result.stderr[0], np.sqrt(np.mean(np.abs(errors) ** 2, axis=0)), rtol=0.15
    )
    assert result.residuals.std() == pytest.approx(1, abs=0.03)
    assert result.dof[0] == pytest.approx(
        50 - (5 if field == "complex" else 3) - offset
    )
    assert stats.kstest(result.goodness_of_fit, "uniform").pvalue > 0.01
    with pytest.raises(ValueError, match="for the Poisson estimators"):
        result.interval()


def test_buses_that_no_meter_ties_to_the_rest():
    forms = meters(np.array([0, 1, 3]), np.array([1, 2, 4]), np.full(3, 2 - 9j), 5)
    y = forms(np.exp(-0.05j * np.arange(5)))
    with pytest.warns(UserWarning, match="cannot determine"):
        result = inferred(forms, y, QuadraticInverseRegressor(), sample_weight=1e4)
    assert np.isinf(result.stderr).tolist() == [False] * 3 + [True] * 2


def test_a_falling_spectrum_unfolds_in_its_tail_with_a_prior(rng):
    edges = np.geomspace(1, 100, 21)
    logs = np.log(edges[:-1] * edges[1:]) / 2
    X = np.diff(stats.norm.cdf(np.log(edges)[:, None], logs, 0.2), axis=0)
    x, prior = -np.diff(edges**-2.0), -np.diff(edges**-1.7)
    x *= 1e6 / x.sum()
    est = PoissonInverseRegressorCV(penalty=Roughness(prior=prior), cv="thinning")
    assert np.sqrt(np.mean((est.fit(X, rng.poisson(X @ x)).coef_ / x - 1) ** 2)) < 0.1


def test_the_display_draws_what_was_inferred():
    pytest.importorskip("matplotlib").use("agg")
    X, y, est = [[1, 0], [1, 0], [2, 0]], [4, 6, 9], PoissonInverseRegressor()
    result = inferred(X, y, est)
    coefficients, data, residuals = FitDisplay.from_estimator(est, X, y).axes_
    bars = np.array(coefficients.collections[0].get_segments())[:, :, 1]
    assert_allclose(bars[0], result.interval(0))
    assert bars[1, 1] == coefficients.get_ylim()[1]
    assert_allclose([line.get_ydata() for line in data.lines], [y, est.predict(X)])
    assert_allclose(residuals.lines[0].get_ydata(), result.residuals)
    pytest.importorskip("matplotlib.pyplot").close("all")


def test_with_no_freedom_left_the_goodness_falls_smoothly():
    X, y = np.eye(3), [100, 200, 300]
    fits = (PoissonInverseRegressor(t).fit(X, y) for t in np.linspace(0, 0.1, 21))
    chances = [infer(est, X, y).goodness_of_fit for est in fits]
    assert chances[0] == 1
    assert -0.15 < np.diff(chances).min() < np.diff(chances).max() < 0


def test_intervals_that_end_on_a_straight_stretch_of_the_profile(rng):
    # With more unknowns than rows, one takes its neighbours' flux at a constant price.
    X = np.exp(-2 * (np.linspace(0, 49, 30)[:, None] - np.arange(50)) ** 2)
    Y = rng.poisson(X @ (rng.exponential(2e4, (50, 4)) * (rng.random((50, 4)) < 0.5)))
    (_, high), est = inferred(X, Y).interval(), PoissonInverseRegressor()
    least = est.fit(X, Y).objective_
    for j in range(0, 50, 7):
        held = np.outer(X[:, j], high[:, j])
        rise = est.fit(np.delete(X, j, 1), Y, background=held).objective_ - least
        assert_allclose(2 * rise, stats.chi2.ppf(0.95, 1), 0.01)
