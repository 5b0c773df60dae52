import numpy as np
import pytest
from helpers import error, numerical_gradient
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import r2_score

from skbpge import QuadraticInverseRegressor, align_phase
from skbpge._problems.quadratic import search
from skbpge._problems.quadratic.frame import Start
from skbpge.datasets import make_quadratic_inverse
from skbpge.operators import CodedDiffraction, QuadraticForms

R = np.array([[1, 0], [0, 1], [1, 1], [1, -1]])
C = np.array([[1, 0], [0, 1], [1, 1], [1, 1j]])
Y = np.array([1, 4, 9, 1])
CASES = {
    "plain": (R, Y, [1, 2]),
    "tiny": (R, 1e-12 * Y, [1e-6, 2e-6]),
    "huge": (R, 1e12 * Y, [1e6, 2e6]),
    "column units": (R * [1, 1e4], Y, [1, 2e-4]),
    "dark": (R, 0 * Y, [0, 0]),
    "small integers": (R, np.array([100, 25, 225, 25], "u1"), [10, 5]),
    "complex": (C, [2, 5, 9, 13], np.array([1 + 1j, 2 - 1j]) * (2 + 1j) / 5**0.5),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kernel", ["auto", "quartic"])
@pytest.mark.parametrize("loss", ["intensity", "amplitude"])
@pytest.mark.parametrize("case", CASES)
def test_known_answers(case, loss, kernel):
    X, y, expected = CASES[case]
    est = QuadraticInverseRegressor(loss=loss, kernel=kernel).fit(X, y)
    assert_allclose(est.coef_, expected, rtol=1e-6)
    assert est.converged_


def test_negative_intensity():
    est = QuadraticInverseRegressor().fit(R, [1, -0.01, 1, 1])
    assert_allclose(est.coef_, [1, 0], atol=1e-4)
    assert est.objective_ == pytest.approx(0.25e-4, rel=1e-4)


def test_score_is_r2(rng):
    X, y, _ = make_quadratic_inverse(40, 3, density=1, noise=0.3, random_state=0)
    est, weights = QuadraticInverseRegressor().fit(X, y), rng.random(40)
    expected = r2_score(y, (X @ est.coef_) ** 2, sample_weight=weights)
    assert est.score(X, y, weights) == pytest.approx(expected)


def test_real_signal_from_complex_rows():
    est = QuadraticInverseRegressor(field="real").fit(C, [1, 4, 9, 5])
    assert_allclose(est.coef_, [1, 2], rtol=1e-6)
    assert est.coef_.dtype == np.float64


@pytest.mark.parametrize(
    ("m", "d", "settings", "theta", "limit"),
    [
        (173, 128, {"density": 1}, 0, 1e-3),
        (288, 128, {"density": 1, "field": "complex"}, 0, 1e-3),
        (230, 128, {"density": 1}, 0, 1e-3),
        (352, 128, {"density": 1, "field": "complex"}, 0, 1e-3),
        (200, 1000, {"density": 0.01}, 1, 1e-2),
    ],
)
def test_recovery_from_few_measurements(m, d, settings, theta, limit):
    recovered = 0
    for seed in range(20):
        X, y, x = make_quadratic_inverse(m, d, random_state=seed, **settings)
        recovered += error(QuadraticInverseRegressor(theta).fit(X, y).coef_, x) < limit
    assert recovered >= 18


@pytest.mark.parametrize("kind", ["unequal", "patterns", "positive", "correlated"])
@pytest.mark.parametrize("d", [20, 100])
def test_rows_that_are_not_gaussian(kind, d, rng):
    X, x = rng.standard_normal((6 * d, d)), rng.standard_normal(d)
    if kind == "unequal":
        X *= 10 ** rng.uniform(-1, 1, (6 * d, 1)) * 10 ** rng.uniform(-2, 2, d)
    elif kind == "correlated":
        X = X.cumsum(axis=1)
    else:
        X, x = 1.0 * (X > 0), np.abs(x) if kind == "positive" else x
    assert error(QuadraticInverseRegressor().fit(X, (X @ x) ** 2).coef_, x) < 1e-4


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_large_problem_started_from_a_sample_of_rows(dtype):
    X, y, x = make_quadratic_inverse(40000, 60, density=1, random_state=0)
    est = QuadraticInverseRegressor().fit(X.astype(dtype), y)
    assert error(est.coef_, x) < 1e-5


def test_a_sample_that_misses_columns_is_noticed(rng):
    X, x = rng.standard_normal((20000, 60)), rng.standard_normal(60)
    X[::2, 30:] = 0
    assert error(QuadraticInverseRegressor().fit(X, (X @ x) ** 2).coef_, x) < 1e-6


@pytest.mark.parametrize("kernel", ["auto", "hessian"])
@pytest.mark.parametrize("field", ["real", "complex"])
@pytest.mark.parametrize("loss", ["intensity", "amplitude"])
def test_noisy_fit_is_stationary_for_the_stated_objective(loss, field, kernel, rng):
    X, y, _ = make_quadratic_inverse(
        90, 8, density=0.5, field=field, noise=0.2, random_state=0
    )
    w, positive = rng.random(90), np.maximum(y, 0)
    eps = 1e-3 * np.average(positive, weights=w)

    def misfit(x):
        q = np.abs(X @ x) ** 2
        if loss == "intensity":
            return 0.25 * w @ (q - y) ** 2
        return 0.5 * w @ (np.sqrt(q + eps) - np.sqrt(positive + eps)) ** 2

    est = QuadraticInverseRegressor(5.0, loss=loss, kernel=kernel, tol=1e-7).fit(
        X, y, w
    )
    x, slope = est.coef_, numerical_gradient(misfit, est.coef_)
    assert est.objective_ == pytest.approx(misfit(x) + 5 * np.abs(x).sum())
    assert x.any()
    assert_allclose(slope[x != 0], -5 * x[x != 0] / np.abs(x[x != 0]), atol=1e-3)
    assert (np.abs(slope[x == 0]) <= 5).all()


@pytest.mark.parametrize("loss", ["intensity", "amplitude"])
def test_error_falls_as_the_light_rises(loss, rng):
    X, y, x = make_quadratic_inverse(
        400, 40, density=1, field="complex", random_state=0
    )
    errors = []
    for photons in (10, 1e3, 1e5):
        gain = photons / y.mean()
        est = QuadraticInverseRegressor(loss=loss).fit(X, rng.poisson(gain * y))
        errors.append(error(est.coef_, gain**0.5 * x))
    assert errors[2] < errors[1] / 5 < errors[0] / 25


def test_coded_diffraction(rng):
    image = rng.standard_normal((48, 96)).view(complex).ravel()
    X = CodedDiffraction(np.exp(2j * np.pi * rng.random((4, 48, 48))))
    est = QuadraticInverseRegressor().fit(X, np.abs(X @ image) ** 2)
    assert error(est.coef_, image) < 1e-5


@pytest.mark.parametrize("kernel", ["auto", "quartic"])
@pytest.mark.parametrize("field", [float, complex])
def test_indefinite_forms(field, kernel, rng):
    d = 24 if field is float else 12
    A, x = (
        rng.standard_normal((120, d, 24)).view(field),
        rng.standard_normal(24).view(field),
    )
    est = QuadraticInverseRegressor(kernel=kernel).fit(A, (A @ x @ x.conj()).real)
    assert error(est.coef_, x) < 1e-6


def ac_network(n, rng):
    """Return the forms of bus powers and squared magnitudes, and true voltages."""
    chords = (
        rng.integers(0, n, (n // 2, 1))
        + np.c_[np.zeros(n // 2, int), rng.integers(2, 9, n // 2)]
    )
    i, j = np.r_[np.c_[np.arange(n), np.arange(n) + 1], chords].T % n
    lines = 10 ** rng.uniform(0, 3, len(i)) * np.exp(
        -1j * rng.uniform(1.0, 1.5, len(i))
    )
    Y = sparse.csr_array(
        (np.r_[lines, lines, -lines, -lines], (np.r_[i, j, i, j], np.r_[i, j, j, i]))
    )
    buses = [sparse.csr_array(([1.0], ([k], [k])), (n, n)) for k in range(n)]
    forms = [A for E in buses for A in (E @ Y, 1j * E @ Y, E)]
    return forms, rng.uniform(0.95, 1.05, n) * np.exp(1j * rng.uniform(-0.2, 0.2, n))


@pytest.mark.parametrize(("n", "seed"), [(100, 0), (118, 1), (150, 2), (400, 3)])
def test_ac_network_from_a_flat_start(n, seed):
    matrices, voltages = ac_network(n, np.random.default_rng(seed))
    y = [np.vdot(voltages, A @ voltages).real for A in matrices]
    steps = []
    est = QuadraticInverseRegressor(init=np.ones(n), callback=steps.append)
    est.fit(QuadraticForms(matrices), y)
    assert np.abs(align_phase(est.coef_, voltages) - voltages).max() < 1e-4
    assert len(steps) < 200  # left alone, the largest crawls for 5,000


def test_no_run_follows_a_second_try_that_the_callback_stopped(monkeypatch):
    matrices, voltages = ac_network(150, np.random.default_rng(0))
    y = [np.vdot(voltages, A @ voltages).real for A in matrices]
    # Back at the flat start, the second try is behind the first when it is stopped.
    monkeypatch.setattr(search, "roughly_fitted", lambda *args: Start(args[-1]))
    steps = []

    def stop(state):
        steps.append(state)
        return len(steps) > search.TRIAL

    est = QuadraticInverseRegressor(init=np.ones(150), callback=stop)
    est.fit(QuadraticForms(matrices), y)
    assert len(steps) == search.TRIAL + 1


def test_a_callback_that_stops_a_later_start_loses_no_better_fit():
    X, y, _ = make_quadratic_inverse(200, 20, density=1, random_state=0)
    settings, firsts = {"init": "random", "random_state": 0}, []

    def stop(state):
        firsts.append(state.n_iter == 1)
        return sum(firsts) == 2

    first = QuadraticInverseRegressor(n_init=1, **settings).fit(X, y)
    est = QuadraticInverseRegressor(n_init=3, callback=stop, **settings).fit(X, y)
    assert est.stop_reason_ == "callback"
    assert est.objective_ == first.objective_


def test_zero_is_kept_only_if_no_start_beats_it():
    X, y, x = make_quadratic_inverse(100, 20, density=0.2, random_state=0)
    est = QuadraticInverseRegressor(1e6, warm_start=True).fit(X, y)
    assert not est.coef_.any()
    assert error(est.set_params(theta=0.01).fit(X, y).coef_, x) < 1e-3


def test_fits_repeat_and_random_starts_follow_the_seed():
    X, y, _ = make_quadratic_inverse(100, 20, density=1, noise=0.3, random_state=0)
    first, second = (QuadraticInverseRegressor().fit(X, y) for _ in range(2))
    assert_array_equal(first.coef_, second.coef_)
    one, other = (
        QuadraticInverseRegressor(init="random", n_init=1, random_state=seed).fit(X, y)
        for seed in (1, 2)
    )
    assert one.history_["objective"][0] != other.history_["objective"][0]


@pytest.mark.parametrize(("m", "field"), [(8, "real"), (15, "complex")])
def test_too_few_measurements(m, field):
    X, y, _ = make_quadratic_inverse(m, 10, density=1, field=field, random_state=0)
    with pytest.warns(UserWarning, match="Too few measurements"):
        QuadraticInverseRegressor().fit(X, y)


def test_auto_keeps_the_quartic_kernel_for_l1_with_few_rows(rng):
    X, y, _ = make_quadratic_inverse(100, 200, density=0.02, random_state=0)
    y = y + 0.5 * rng.standard_normal(100)
    auto, quartic = (
        QuadraticInverseRegressor(0.3, kernel=kernel).fit(X, y)
        for kernel in ("auto", "quartic")
    )
    assert auto.n_iter_ > 100
    assert_array_equal(auto.coef_, quartic.coef_)


@pytest.mark.parametrize("seed", range(3))
def test_binary_patterns_in_dim_light(seed):
    rng = np.random.default_rng(seed)
    X, x = rng.integers(0, 2, (384, 64)), rng.random(64)
    x *= np.sqrt(2 / np.mean((X @ x) ** 2))
    y = rng.poisson((X @ x) ** 2)
    from_truth = QuadraticInverseRegressor(init=x).fit(X, y).objective_
    assert QuadraticInverseRegressor().fit(X, y).objective_ < 1.001 * from_truth


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_fit_finished_in_float32_is_exact(noise):
    X, y, x = make_quadratic_inverse(2500, 450, density=1, noise=noise, random_state=0)
    est = QuadraticInverseRegressor(n_init=1).fit(X, y)
    z = X @ est.coef_
    assert est.objective_ == pytest.approx(
        np.sum((z * z - y) ** 2) / 4, rel=1e-8, abs=1e-8
    )
    exact = QuadraticInverseRegressor(init=est.coef_, tol=1e-7).fit(X, y).coef_
    assert error(est.coef_, exact if noise else x) < (1e-4 if noise else 1e-7)
