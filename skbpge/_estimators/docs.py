"""The parts of the estimators' docstrings that they share."""

from typing import TypeVar

Documented = TypeVar("Documented")

SOLVER = """\
step : {"adaptive", "fixed"}, default="adaptive"
    Find L locally by backtracking, or use the paper's global L and μ.
lambda_scale : float in (0, 1], default=1
    The step size is λ = lambda_scale / L.
rho : float in [0, 1), default=0.99
    ρ of the paper's Algorithm 2. 0 means no extrapolation: BPG.
beta0 : float in [0, 1) or "auto", default="auto"
    The first trial β of Algorithm 2; "auto" is Nesterov's sequence with restarts.
eta : float in (0, 1), default=0.9
    The factor by which Algorithm 2 shrinks β.
warm_start : bool, default=False
    Start from the last ``coef_``, if it has the right shape.
stopping : {"optimality", "step", "objective"}, default="optimality"
    Stop on the first-order residual, or on one of the paper's two exits: a short
    step, or a small change in the objective.
tol : float, default=1e-4
    The threshold for stopping. 0 runs until ``max_iter``, or until rounding stops
    all progress.
max_iter : int, default=5000
    The most iterations.
callback : callable, optional
    Called with each :class:`~skbpge.engine.State`; a true result stops the fit.
n_jobs : int, optional
    Workers across the columns of y, and across folds in cross-validation.
verbose : int, default=0
    Show progress: a bar if tqdm is installed, plain lines if not."""

POISSON = """\
fit_intercept : bool, default=False
    Add an unknown, unpenalised, non-negative constant to the mean. A callback
    sees it as the last entry of x.
read_noise : float, default=0
    The standard deviation of Gaussian noise on top of the counts, in counts. Its
    square is added to both y and the mean, and y may then be negative.
kernel : {"auto", "burg", "diagonal", "hessian"}, default="auto"
    The kernel h. "auto" picks by counted cost, and may switch during the fit; with
    ``step="fixed"`` it is Burg's entropy.
init : "auto" or array-like of shape (d,) or (k, d), default="auto"
    The start. If it leaves some counts with a mean of next to zero, a little of
    the default start is added."""

QUADRATIC = """\
loss : {"intensity", "amplitude", "poisson"}, default="intensity"
    With μ the mean: ¼ Σ w (μ − y)², for noise of one size; Σ w KL(y, μ), for photon
    counts; or ½ Σ w (√(μ + ε) − √(max(y, 0) + ε))², for counts of unknown gain, with ε
    a thousandth of the weighted mean of max(y, 0).
field : {"auto", "real", "complex"}, default="auto"
    The field of the unknowns; "auto" is that of X.
fit_intercept : bool, default=False
    Add an unknown constant to the mean, such as a camera's offset. Only with the
    intensity loss may it be negative.
robust : bool, default=False
    Leave out the rows that lie far outside the noise, and list them in ``outliers_``.
n_init : int or "auto", default="auto"
    The number of starts. "auto" tries again only while the fit is poor and
    another try is cheap.
random_state : int, RandomState or None, default=0
    Seeds the starts, and the folds in cross-validation.
kernel : {"auto", "quartic", "hessian"}, default="auto"
    The kernel h. "auto" picks by counted cost, and may switch during the fit; with
    ``step="fixed"`` it is the paper's quartic.
init : {"auto", "random"} or array-like of shape (d,) or (k, d), default="auto"
    The start. An array is used as it is, once."""

POISSON_DATA = """\
X : array-like, sparse matrix, operator or Dask array of shape (m, d)
    The non-negative response: the paper's A.
y : array-like of shape (m,) or (m, k)
    The counts, which need not be whole. Each column is its own problem.
sample_weight : array-like of shape (m,), optional
    Non-negative weights; 0 leaves a row out.
background : float or array-like of shape (m,) or (m, k), optional
    A known part of the mean. A number is remembered for ``predict`` and
    ``score``; an array must be passed to them again.
exposure : float or array-like of shape (m,), optional
    A non-negative factor on each row's signal, such as a time, a population or
    an attenuation. It is remembered as ``background`` is."""

QUADRATIC_DATA = """\
X : array-like, sparse matrix, operator, Dask array or QuadraticForms
    A real or complex (m, d) matrix, for the squared magnitudes of Xx, or
    (m, d, d) matrices Aᵢ, for Re(xᴴAᵢx).
y : array-like of shape (m,) or (m, k)
    The real measurements, which may be negative. Each column is its own problem.
sample_weight : array-like of shape (m,), optional
    Non-negative weights, best the inverse variances; 0 leaves a row out.
background : float or array-like of shape (m,) or (m, k), optional
    A known, non-negative part of the mean. A number is remembered for ``predict``
    and ``score``; an array must be passed to them again.
reference : number or array-like of shape (m,) or (m, k), optional
    A known field that is added to Xx, and so fixes the phase. It is remembered as
    ``background`` is."""

GROUPS = """\
groups : array-like of shape (m,), optional
    A label for each row, passed to the splitter. With a number for ``cv``, rows
    with one label are held out together."""

FITTED = """\
coef_ : ndarray of shape (d,)
    The solution x. For a y of k columns it is (k, d), the numbers below are arrays
    of length k, and ``history_`` is a list (read-only above 10,000 columns).
objective_ : float
    The objective at ``coef_``.
converged_ : bool
    Whether the optimality test holds at ``coef_``. It is false too if ``max_iter``
    cut off first-order Poisson steps that were still gaining fast.
stop_reason_ : str
    "optimality", "step", "objective", "max_iter", "callback", or "stalled" when
    rounding stopped all progress.
n_iter_ : int
    The number of iterations.
history_ : dict of ndarray
    For each iteration: ``objective``, ``optimality``, ``step_size``, ``beta``,
    ``time``, and with a fixed step ``lyapunov``.
smoothing_ : float
    The δ of a spatial penalty; only with one.
n_features_in_ : int
    The number of unknowns, d.
feature_names_in_ : ndarray of str
    The names of the columns; only if X had them."""

POISSON_FITTED = """\
intercept_ : float
    The fitted constant, or 0.
dual_gap_ : float
    A proven upper bound on ``objective_`` minus the optimum, often a loose one;
    only with l1, l2 or an ``ElasticNet``."""

QUADRATIC_FITTED = """\
intercept_ : float
    The fitted constant, or 0.
outliers_ : ndarray of bool, of shape (m,) or (k, m)
    The rows that were left out, and that ``objective_`` does not count; only with
    ``robust=True``."""

SEARCH = """\
thetas : int or array-like, default=10
    The strengths to try, or how many. That many are spaced three to a decade around
    a value scaled to the data, and more are added while the best lies at an end."""

SEARCH_FITTED = """\
theta_ : float
    The strength with the best mean score.
thetas_ : ndarray of shape (n_thetas,)
    The strengths tried, in falling order.
cv_scores_ : ndarray of shape (n_thetas, n_folds)
    1 minus each fold's held-out deviance over a denominator that all share, so that
    the mean over the folds is the pooled score."""


def with_shared_docs(cls: Documented) -> Documented:
    """Replace each line such as ``%(SOLVER)s`` in a docstring."""
    lines = []
    for line in (cls.__doc__ or "").splitlines():
        indent, marker, name = line.partition("%(")
        shared = globals()[name.removesuffix(")s")] if marker else ""
        lines += [indent + text for text in shared.splitlines()] if marker else [line]
    cls.__doc__ = "\n".join(lines)
    return cls
