"""Imports point one way, and the numerics see only arrays."""

import ast

import pytest
from helpers import ROOT

PACKAGE = ROOT / "statsmodels_glgm"
# From the bottom up. Any other module is part of the statsmodels face, at the top.
LAYERS = [
    "arrays errors extras memory notices parallel refusals snapshots",
    "covariance design laws likelihoods",
    "latent",
    "inference",
    "fits",
    "r2 diagnostics prediction",
    "inputs plots report storage",
    "outputs",
    "mixins",
]
HIGHEST_NUMERICAL_LAYER = 5


def height(name):
    return next(
        (k for k, names in enumerate(LAYERS) if name in names.split()), len(LAYERS)
    )


@pytest.mark.parametrize("layer", range(len(LAYERS)))
def test_no_import_points_up(layer):
    modules = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    modules = [m for m in modules if height(m.parts[0].removesuffix(".py")) == layer]
    assert modules
    for module in modules:
        for node in ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(module.parts):
                names = [node.module] if node.module else [a.name for a in node.names]
                assert max(height(name.split(".")[0]) for name in names) <= layer, (
                    module
                )
            elif isinstance(node, ast.Import) and layer <= HIGHEST_NUMERICAL_LAYER:
                assert not {"pandas", "patsy"} & {a.name for a in node.names}, module
