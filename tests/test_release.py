"""What every later release must keep: names, signatures and stored estimators."""

import ast
import inspect
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skbpge
from skbpge.inference import infer

FIXTURES = Path(__file__).parent / "fixtures"
PACKAGE = Path(skbpge.__file__).parent
# A module may import only from its own layer and those before it.
LAYERS = [
    {"_numeric", "_costs"},
    {"_checks", "_grid", "_threads", "_likelihoods", "_pickles", "_jit"},
    {"_filters", "_windows"},
    {"_stencil"},
    {"_patches", "engine"},
    {"operators", "penalties"},
    {"_storage"},
    {"_problems"},
    {"_estimators"},
    {"_imaging", "inference", "_plotting", "_phase", "datasets", "__init__"},
]


def signature(function):
    full = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values()]
    return str(inspect.Signature(bare))


def public_interface(module=skbpge):
    """Yield a line for each public function, class and method."""
    for name in module.__all__:
        member, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(member):
            yield from public_interface(member)
            continue
        yield path + signature(member)
        for method, function in inspect.getmembers(member, inspect.isroutine):
            is_ours = (getattr(function, "__module__", None) or "").startswith("skbpge")
            if is_ours and not method.startswith(("_", "set_")):
                yield f"{path}.{method}{signature(function)}"


def test_released_calls_keep_working():
    """Signatures may only gain keyword-only arguments with defaults."""
    now = dict(line[:-1].split("(", 1) for line in public_interface())
    for line in (FIXTURES / "api-1.0.0.txt").read_text().splitlines():
        # deconvolve's tol keeps its meaning, but by default the noise ends the fit.
        name, before = line[:-1].replace("tol=0.01", "tol=None").split("(", 1)
        positional, _, keywords = (part.strip(", ") for part in before.partition("*,"))
        own, _, added = (part.strip(", ") for part in now[name].partition("*,"))
        assert own == positional
        assert set(keywords.split(", ")) - {""} <= set(added.split(", "))
        assert all("=" in new for new in added.split(", ") if new not in keywords)


def test_public_names_and_signatures():
    assert list(public_interface()) == (FIXTURES / "api.txt").read_text().splitlines()


@pytest.mark.filterwarnings("ignore:Every y is taken")
@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("estimators-*.pickle")), ids=lambda p: p.stem
)
def test_stored_estimators_open_predict_and_refit(path):
    stored = pickle.loads(path.read_bytes())
    assert len(stored) >= 5
    for est, X, y, predicted, attributes in stored:
        assert_allclose(est.predict(X), predicted, rtol=1e-12)
        assert all(hasattr(est, name) for name in attributes)
        assert_allclose(
            clone(est).fit(X, y).predict(X), predicted, atol=0.1 * np.max(y)
        )
        assert est.score(X, y) == pytest.approx(
            clone(est).fit(X, y).score(X, y), abs=0.1
        )
        assert type(est).__name__ in repr(est)
        assert np.isfinite(infer(est, X, y).stderr).all()


def test_new_parameters_of_old_pickles_are_at_their_defaults():
    for est, *_ in pickle.loads((FIXTURES / "estimators-1.0.0.pickle").read_bytes()):
        new = {"read_noise", "robust"} & set(est.get_params())
        assert [vars(est)[name] for name in new] == [0]
        assert np.shape(est.intercept_) == np.shape(est.objective_)
        parts = est.penalty if isinstance(est.penalty, list) else [est.penalty]
        for penalty in filter(lambda g: hasattr(g, "smoothing"), parts):
            assert (vars(penalty)["prior"], vars(penalty)["spacing"]) == (None, None)


def test_stored_deconvolvers_and_operators():
    stored = pickle.loads((FIXTURES / "images-1.1.0.pickle").read_bytes())
    for model, image, restored, attributes in stored["deconvolvers"]:
        assert all(hasattr(model, name) for name in attributes)
        assert_allclose(model.transform(image), restored, atol=0.02 * restored.max())
        assert_allclose(
            clone(model).fit_transform(image), restored, atol=0.2 * restored.max()
        )
    for X, x, product in stored["operators"]:
        assert_allclose(X @ x, product)


def test_imports_run_downward():
    depth = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if not isinstance(node, ast.ImportFrom) or not node.module:
                continue
            target = node.module.partition(".")[0]
            if node.level == len(parts):
                assert depth[target] <= depth[parts[0]], f"{path} imports {target}"
            assert (parts[0], target) != ("engine", "sklearn")
