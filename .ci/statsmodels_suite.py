"""Run statsmodels' own tests of its GLM, with smg.GLM in its place.

This file is both the script and the pytest plugin that makes the exchange.
"""

import sys
import tempfile
from pathlib import Path

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.genmod import generalized_linear_model as stock

import statsmodels_glgm as smg

MODULES = {
    "genmod": ["glm", "glm_weights", "constrained", "score_test"],
    "discrete": ["constrained", "sandwich_cov"],
    "base": ["predict", "shrink_pickle"],
    "stats": ["influence"],
}
#: The tests that must fail, each with the deliberate difference that it shows. The
#: manual lists them under "smg.GLM in place of GLM".
DIFFERENCES = {
    "TestGlmNegbinomial::test_tpvalues": "Wald tests in quasi fits use Student's t",
    "TestWtdGlmGammaNewton::test_init_kwargs": "an unknown argument is an error",
}


def pytest_collectstart(collector):
    sm.GLM, smf.glm = smg.GLM, smg.GLM.from_formula


def pytest_collection_modifyitems(items):
    for module in {item.module for item in items}:
        if getattr(module, "GLM", None) is stock.GLM:
            module.GLM = smg.GLM
    unseen = set(DIFFERENCES)
    for item in items:
        name = item.nodeid.partition("::")[2]
        if name in DIFFERENCES:
            item.add_marker(pytest.mark.xfail(reason=DIFFERENCES[name], strict=True))
            unseen.discard(name)
    if unseen:
        raise pytest.UsageError(f"statsmodels no longer has the tests {sorted(unseen)}")


if __name__ == "__main__":
    package = Path(stock.__file__).parents[1]
    with tempfile.TemporaryDirectory() as empty:
        # Under statsmodels' rules for warnings, and not this project's.
        settings = Path(empty, "pytest.ini")
        settings.write_text("[pytest]\n")
        options = ["-q", "-rfEx", "-p", "no:cacheprovider", "--disable-warnings"]
        paths = [
            str(package / part / "tests" / f"test_{name}.py")
            for part, names in MODULES.items()
            for name in names
        ]
        arguments = [*options, "-c", str(settings), *paths, *sys.argv[1:]]
        sys.exit(pytest.main(arguments, plugins=[sys.modules[__name__]]))
