import pickle

import numpy as np
import pytest
import sklearn
from helpers import Counted
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler
from sklearn.utils.estimator_checks import (
    check_fit_idempotent,
    check_sample_weight_equivalence_on_dense_data,
    check_sample_weight_equivalence_on_sparse_data,
    parametrize_with_checks,
)

from skbpge import (
    PoissonInverseRegressor,
    PoissonInverseRegressorCV,
    QuadraticInverseRegressor,
    QuadraticInverseRegressorCV,
)
from skbpge.datasets import make_poisson_inverse, make_quadratic_inverse
from skbpge.operators import CodedDiffraction, Convolution, QuadraticForms, as_design
from skbpge.penalties import TotalVariation


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [
        PoissonInverseRegressor(),
        PoissonInverseRegressor(0.1, fit_intercept=True),
        QuadraticInverseRegressor(),
        PoissonInverseRegressorCV(),
        # No start fits these data, so the default would try many in every fold.
        QuadraticInverseRegressorCV(thetas=[1e-3, 0.1], cv=2, n_init=1),
    ]
)
def test_contract(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "check",
    [
        check_fit_idempotent,
        check_sample_weight_equivalence_on_dense_data,
        check_sample_weight_equivalence_on_sparse_data,
    ],
)
def test_restarts_keep_the_contract(check):
    check("restarts", QuadraticInverseRegressorCV(thetas=[1e-3, 0.1], cv=2))


@pytest.mark.parametrize("in_pipeline", [False, True])
def test_background_follows_the_folds(in_pipeline, rng):
    if in_pipeline and np.lib.NumpyVersion(sklearn.__version__) < "1.9.0":
        pytest.skip("older searches may not route metadata to a pipeline's score")
    X, _, x = make_poisson_inverse(90, 5, scale=20, random_state=0)
    background = rng.uniform(0, 200, 90)
    y = rng.poisson(X @ x + background)
    expected = [
        PoissonInverseRegressor()
        .fit(X[a], y[a], background=background[a])
        .score(X[b], y[b], background=background[b])
        for a, b in KFold(3).split(X)
    ]
    with sklearn.config_context(enable_metadata_routing=True):
        est = PoissonInverseRegressor()
        name = "rho"
        if in_pipeline:
            est, name = (
                make_pipeline(MaxAbsScaler(), est),
                "poissoninverseregressor__rho",
            )
        search = GridSearchCV(est, {name: [0, 0.99]}, cv=3)
        search.fit(X, y, background=background)
    assert_allclose(search.cv_results_["mean_test_score"], np.mean(expected), rtol=1e-6)


def outer(X):
    return X.conj()[:, :, None] * X[:, None, :]


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        sparse.csr_array,
        outer,
        lambda X: QuadraticForms(outer(X)),
        lambda X: QuadraticForms(list(map(sparse.csr_array, outer(X)))),
        lambda X: list(map(sparse.csr_array, outer(X))),
        lambda X: as_design(Counted(X)),
        lambda X: CodedDiffraction(X[:15]),
    ],
)
def test_grid_search_on_every_form_of_X(form):
    matrix, y, x = make_quadratic_inverse(
        90, 6, density=1, field="complex", random_state=0
    )
    X = form(matrix)
    if isinstance(X, CodedDiffraction):
        y = np.abs(X @ x) ** 2
    search = GridSearchCV(QuadraticInverseRegressor(), {"theta": [0, 50]}, cv=3).fit(
        X, y
    )
    assert search.best_params_ == {"theta": 0}
    assert search.best_score_ > 1 - 1e-8


def test_grid_search_reaches_a_penalty_on_an_operator(rng):
    X = Convolution([1, 2, 1], (60,))
    y = rng.poisson(X @ np.repeat([5.0, 20.0], 31))
    est = PoissonInverseRegressor(0.5, penalty=TotalVariation())
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(est, {"penalty__smoothing": [0.1, 1e4]}, cv=folds).fit(X, y)
    assert search.best_estimator_.smoothing_ == 0.1


def test_a_pickle_holds_no_X():
    X, y, _ = make_poisson_inverse(3000, 10, random_state=0)
    est = PoissonInverseRegressor().fit(X, y, background=np.ones(3000))
    stored = pickle.dumps(est)
    assert len(stored) < y.nbytes / 4
    assert_array_equal(pickle.loads(stored).predict(X, 1), est.predict(X, 1))


def test_a_predict_that_routing_cannot_reach_says_so():
    X, y, _ = make_poisson_inverse(20, 2, random_state=0)
    with (
        sklearn.config_context(enable_metadata_routing=True),
        pytest.raises(ValueError, match="not to the predict") as caught,
    ):
        cross_val_predict(PoissonInverseRegressor(), X, y, params={"background": y / 9})
    assert "enable_metadata_routing" not in str(caught.value)


def test_no_random_state_follows_the_global_seed():
    def draw():
        np.random.seed(3)  # noqa: NPY002
        X, y, _ = make_poisson_inverse(30, 3)
        return PoissonInverseRegressorCV(thetas=[1], random_state=None).fit(X, y)

    assert_array_equal(draw().cv_scores_, draw().cv_scores_)


@pytest.mark.parametrize("Est", [PoissonInverseRegressor, QuadraticInverseRegressor])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_scoring_monitor_sees_the_whole_model(Est, rng):
    monitor = pytest.importorskip("sklearn.callback").ScoringMonitor(scoring="r2")
    X, y, _ = make_poisson_inverse(50, 3, scale=90, random_state=0)
    known = rng.uniform(0, 99, 50)
    est = (
        Est(fit_intercept=True)
        .set_callbacks(monitor)
        .fit(X, y + known + 50, background=known)
    )
    expected = r2_score(y + known + 50, est.predict(X, background=known))
    scores = [row["r2"] for row in monitor.get_logs().data]
    assert sum(score == pytest.approx(expected) for score in scores) >= 2


def test_a_subclass_need_not_know_newer_arguments():
    class Doubled(QuadraticInverseRegressor):
        def predict(self, X):
            return 2 * super().predict(X)

    assert Doubled().fit([[1], [2]], [1, 4]).score([[1], [2]], [2, 8]) == pytest.approx(
        1
    )


class Recorder:
    def __init__(self, stop_at=None):
        self.events, self.scores, self.stop_at = [], [], stop_at

    def setup(self, estimator, context):
        self.events.append("setup")

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context, *, X, y, fitted_estimator):
        self.events.append(context.task_name)
        if fitted_estimator is not None:
            self.scores.append(fitted_estimator.score(X, y))
        return len(self.scores) == self.stop_at

    def teardown(self, estimator, context):
        self.events.append("teardown")


@pytest.mark.parametrize(
    "est",
    [
        PoissonInverseRegressor(fit_intercept=True),
        PoissonInverseRegressorCV(thetas=[1, 2], cv=2),
        QuadraticInverseRegressor(n_init=1),
    ],
)
def test_callbacks_see_each_iteration_and_can_stop_the_fit(est):
    pytest.importorskip("sklearn.callback")
    X, y, _ = make_poisson_inverse(50, 4, scale=9, random_state=0)
    recorder = Recorder()
    est = sklearn.clone(est).set_callbacks(recorder).fit(X, y)
    thetas = ["theta"] * len(getattr(est, "thetas_", []))
    steps = ["iteration"] * est.n_iter_
    assert recorder.events == ["setup", *thetas, *steps, "fit", "teardown"]
    assert recorder.scores[-2:] == pytest.approx([est.score(X, y)] * 2)
    est.set_callbacks(Recorder(stop_at=1)).fit(X, y)
    assert (est.n_iter_, est.stop_reason_) == (1, "callback")
