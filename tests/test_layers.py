"""Imports point one way, the numerics see only arrays, and names stay where they belong."""

import ast
import re
from functools import cache

import pytest
from helpers import ROOT

PACKAGE = "statsmodels_glgm"
TREES = {
    ".".join(path.relative_to(ROOT / PACKAGE).with_suffix("").parts): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in (ROOT / PACKAGE).rglob("*.py")
}
# From the bottom up.
LAYERS = """_util families latent inference fitted inputs plots results_base r2 diagnostics
    prediction report storage extend api design_based simulation results model
    multivariate two_part point_process testing __init__""".split()  # noqa: SIM905
NUMERICAL = re.compile(
    r"(families|latent|inference|fitted)\."
    r"|r2\.(?!.*mixin)"
    r"|diagnostics\.(?!.*(mixin|results|comparison|drawing))"
    r"|two_part\.joint"
    r"|prediction\.(predictor|effects\.(row_means|normal_mixture|contrasts)|validation\.(scoring_rules|fold_scores))$"
)
TABLES = {"pandas", "patsy", "formulaic", "matplotlib"}


@cache
def imports(module, tree):
    return list(_imports(module, tree))


def _imports(module, tree):
    """The full name of all that a module imports, however and wherever it does."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = (
                f"{PACKAGE}.{module}".split(".")[: -node.level] if node.level else []
            )
            for alias in node.names:
                yield ".".join(filter(None, [*above, node.module, alias.name]))


def own_imports(module, tree):
    inside = (name for name in imports(module, tree) if name.startswith(PACKAGE))
    return [name.removeprefix(PACKAGE).lstrip(".") for name in inside]


def upward(module, tree):
    def height(name):
        top = name.partition(".")[0]
        return LAYERS.index(top if top in LAYERS else "__init__")

    return [name for name in own_imports(module, tree) if height(name) > height(module)]


def libraries(module, seen):
    """Those that a module imports, directly or through the package's other modules."""
    seen.add(module)
    found = {name.partition(".")[0] for name in imports(module, TREES[module])}
    for name in own_imports(module, TREES[module]):
        target = name if name in TREES else name.rpartition(".")[0]
        found |= set() if target in seen else libraries(target, seen)
    return found


def test_no_import_points_up():
    assert {module.partition(".")[0] for module in TREES} == set(LAYERS)
    assert not {m: found for m, tree in TREES.items() if (found := upward(m, tree))}


@pytest.mark.parametrize(
    "code",
    [
        "from ..inputs import options",
        "from .. import model",
        "from statsmodels_glgm.inputs.table import Table",
        "import statsmodels_glgm.results",
        "def later():\n    from statsmodels_glgm import GLGM",
    ],
)
def test_every_form_of_import_is_seen(code):
    assert upward("latent.dense", ast.parse(code))
    assert "pandas.Series" in imports(
        "latent.dense", ast.parse("from pandas import Series")
    )


def test_the_numerics_see_only_arrays():
    assert "pandas" in libraries("r2.mixin", set())
    assert not [m for m in TREES if NUMERICAL.match(m) and libraries(m, set()) & TABLES]


def code_of(tree):
    """Names and strings, but not docstrings."""
    prose = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and id(node) not in prose:
            yield str(node.value)
        names = (getattr(node, part, None) for part in ("id", "attr", "arg"))
        yield from filter(None, names)


def test_only_the_terms_and_the_reports_name_the_latent_parameters():
    naming = {
        module.partition(".")[0]
        for module, tree in TREES.items()
        if any(re.search(r"\b(sigma2|phi|nu|tau2)\b", text) for text in code_of(tree))
    }
    # They are also the arguments of the public function simulate.
    assert naming == {"latent", "report", "simulation"}


def subclasses_in(package, *bases):
    """Return the names of the classes of a package that derive from any of the bases."""
    classes = [
        node
        for module, tree in TREES.items()
        if module.startswith(package)
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    ]
    found = set()
    for _ in classes:
        known = found | set(bases)
        found |= {c.name for c in classes if known & set(map(ast.unparse, c.bases))}
    return found


@cache
def calls_and_comparisons():
    """Return the module and the source text of every call and comparison."""
    return [
        (module, ast.unparse(node))
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call | ast.Compare)
    ]


def modules_that_test_for(kinds):
    """Return the modules that ask whether an object is of one of these classes."""
    pattern = rf"(isinstance\(|type\().*(?<!model\.)\b({'|'.join(kinds)})\b"
    return {
        module for module, text in calls_and_comparisons() if re.match(pattern, text)
    }


@pytest.mark.parametrize(
    ("package", "base", "example"),
    [("families", "Family", "ZeroInflated"), ("latent", "Term", "Nugget")],
)
def test_only_its_own_package_asks_which_kind_it_has(package, base, example):
    kinds = subclasses_in(package, base)
    assert example in kinds
    asking = modules_that_test_for(kinds)
    assert {module.partition(".")[0] for module in asking} == {package}


def test_nothing_asks_which_method_of_inference_it_has():
    assert not modules_that_test_for(subclasses_in("inference.methods", "Method"))
    comparisons = [
        (module, ast.unparse(node))
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare) and "method" in ast.unparse(node.left)
    ]
    assert comparisons  # those of rasters and of intervals have another kind of method
    assert not [c for c in comparisons if re.search("'(mcml|ep|laplace|exact)'", c[1])]


def test_nothing_asks_which_kind_of_fit_it_has():
    kinds = subclasses_in(("fitted", "two_part"), "Fit")
    assert {"AveragedFit", "HurdleFit", "PlainFit"} <= kinds
    assert not modules_that_test_for(kinds)
