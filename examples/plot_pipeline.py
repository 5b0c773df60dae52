"""
Tuning a source-apportionment pipeline
======================================

Eighty candidate sources add to the counts in 120 samples, over a measured background.
A grid search tunes ``theta``, which changes the answer, and ``rho``, which changes only
how fast it is reached. Metadata routing makes the background follow the folds.
"""

import matplotlib.pyplot as plt
import numpy as np
import sklearn
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler

from skbpge import PoissonInverseRegressor

rng = np.random.default_rng(0)
X = rng.exponential(size=(120, 80)) ** 2
background = rng.uniform(0, 10, 120)
y = rng.poisson(X @ rng.gamma(2, 0.1, 80) + background)

thetas, rhos = np.geomspace(1e-3, 0.3, 8), [0, 0.99]
with sklearn.config_context(enable_metadata_routing=True):
    model = PoissonInverseRegressor(penalty="l2", kernel="diagonal")
    pipeline = Pipeline([("scale", MaxAbsScaler()), ("model", model)])
    search = GridSearchCV(pipeline, {"model__rho": rhos, "model__theta": thetas})
    search.fit(X, y, background=background)
    iterations = [
        [
            pipeline.set_params(model__rho=rho, model__theta=theta)
            .fit(X, y, background=background)[-1]
            .n_iter_
            for theta in thetas
        ]
        for rho in rhos
    ]
print(search.best_params_)

scores = search.cv_results_["mean_test_score"].reshape(len(rhos), -1)
figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
panels = {"Held-out D²": scores, "Iterations": iterations}
for ax, (label, curves) in zip(axes, panels.items(), strict=True):
    for rho, curve, style in zip(rhos, curves, ("o-", "x--"), strict=True):
        ax.semilogx(thetas, curve, style, label=f"rho = {rho}")
    ax.set(xlabel="theta", ylabel=label)
    ax.legend()
plt.show()
