"""A tour of skbpge in a few seconds, on data that come with scikit-learn."""

import numpy as np
from sklearn.datasets import load_diabetes, load_digits
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skbpge import PoissonInverseRegressor, QuadraticInverseRegressor, align_phase
from skbpge.datasets import make_quadratic_inverse
from skbpge.operators import Convolution


def show(title, image):
    shades = np.array(list(" .:-=+*#%@"))
    print(f"\n   {title}")
    for row in shades[np.rint(9 * image / image.max()).astype(int)]:
        print("   " + "".join(row.repeat(2)))


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


print("1. Poisson: four handwritten digits, blurred and then counted as photons")
truth = 2000 * np.hstack(load_digits().images[:4])
X = Convolution(np.outer([3, 7, 3], [3, 7, 3]) / 169, truth.shape, "periodic")
y = np.random.default_rng(0).poisson(np.maximum(X @ truth.ravel(), 0))
est = PoissonInverseRegressor().fit(X, y)
show(f"observed: error {error(y, truth.ravel()):.0%}", y.reshape(truth.shape))
show(f"restored: error {error(est.coef_, truth.ravel()):.0%}", X.crop(est.coef_))
print(f"\n   converged: {est.converged_}, after {est.n_iter_} iterations")

print("\n2. Quadratic: 100 complex numbers from 400 intensities, without their phases")
X, y, signal = make_quadratic_inverse(
    400, 100, density=1, field="complex", random_state=0
)
est = QuadraticInverseRegressor().fit(X, y)
print(f"   relative error: {error(align_phase(est.coef_, signal), signal):.0e}")
print(f"   converged: {est.converged_}, after {est.n_iter_} iterations")

print(
    "\n3. A pipeline: an additive model of diabetes progression, tuned by grid search"
)
X, y = load_diabetes(return_X_y=True, scaled=False)
search = GridSearchCV(
    make_pipeline(MaxAbsScaler(), PoissonInverseRegressor(penalty="l2")),
    {
        "poissoninverseregressor__theta": [0, 0.001, 0.01, 0.1],
        "poissoninverseregressor__rho": [0, 0.99],
    },
).fit(X, y)
best = search.best_estimator_[-1]
print(f"   best theta: {best.theta}, best rho: {best.rho}")
print(f"   share of held-out deviance explained: {search.best_score_:.0%}")
