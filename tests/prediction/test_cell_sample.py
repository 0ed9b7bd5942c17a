"""Regional figures from a sample of the cells, against closed forms and all of the cells."""

import numpy as np
import pandas as pd
import pytest
from helpers import XY, expecting
from kinds import KINDS, SMALL_SURVEY
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import statsmodels_glgm as smg
from statsmodels_glgm._util.tuning import Tuning
from statsmodels_glgm.prediction.regions.mixin import RegionalMixin

SAMPLED = Tuning(sampled_cells_from=1, cells_in_first_sample=400)
# So many draws have a Monte Carlo error of 0.8% in a standard error.
SIZE = 8000


@pytest.fixture
def drawn(monkeypatch):
    """The number of cells in each round of draws."""
    counts, original = [], RegionalMixin._joint_draws

    def counting(self, rows, size, rng, add_uncertainty=False, aggregator=None):
        counts.append(aggregator.shape[1])
        return original(self, rows, size, rng, add_uncertainty, aggregator)

    monkeypatch.setattr(RegionalMixin, "_joint_draws", counting)
    return counts


def grid_of(side=50):
    rng = np.random.default_rng(1)
    grid = pd.DataFrame(np.indices((side, side)).reshape(2, -1).T / side, columns=XY)
    return grid.assign(
        x=rng.normal(1, 1, len(grid)),
        people=rng.lognormal(0, 1.5, len(grid)),
        region=np.where(grid.east + grid.north < 0.15, 2, grid.east < 0.4),
    )


def gaussian_fit(phi, formula="y ~ x", **options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((40, 2)), columns=XY)
    data = data.assign(x=rng.normal(size=40), y=rng.normal(size=40))
    fixed = {"sigma2": 1.0, "phi": phi, "scale": 0.3}
    model = smg.glgm(formula, data, coords=XY, fixed=fixed, **options)
    return data, model._with_tuning(SAMPLED).fit()


def kriging_sd(data, grid, phi, weights):
    """The standard deviation of a weighted sum of the field, by simple kriging."""
    prior = np.exp(-cdist(grid[XY], grid[XY]) / phi)
    cross = np.exp(-cdist(data[XY], grid[XY]) / phi) @ weights
    total = np.exp(-cdist(data[XY], data[XY]) / phi) + 0.3 * np.eye(len(data))
    return np.sqrt(weights @ prior @ weights - cross @ np.linalg.solve(total, cross))


@expecting("range", "spatial signal")
@pytest.mark.parametrize("phi", [1.0, 0.2, 0.003])
@pytest.mark.quick_cases("0.2")
def test_errors_and_intervals_against_kriging(phi, drawn):
    (data, results), grid = gaussian_fit(phi), grid_of()
    table = results.get_prediction(grid).aggregate(
        "region", "people", size=SIZE, param_uncertainty=False
    )
    weights = [grid.people * (grid.region == k) for k in range(3)]
    expected = [kriging_sd(data, grid, phi, w.to_numpy() / w.sum()) for w in weights]
    assert_allclose(table.mean_se, expected, rtol=0.04)
    assert_allclose(
        table.mean_ci_upper - table["mean"], 1.96 * table.mean_se, rtol=0.06
    )
    assert drawn[0] < 600
    if phi == 0.003:  # independent cells cannot stand for each other
        assert drawn[-1] > 0.9 * len(grid)


@expecting("range", "spatial signal")
def test_a_change_at_a_few_cells_is_not_missed(drawn):
    (_, results), grid = gaussian_fit(1.0), grid_of().assign(people=1.0, plan=0)
    treated = grid.assign(plan=1, x=grid.x + np.isin(grid.index, [700, 1900]))
    both = results.get_prediction(pd.concat([grid, treated], ignore_index=True))
    table = both.change(0, 1, time="plan", statistic="total", size=SIZE)
    assert table.change.item() == pytest.approx(2 * results.params["x"])
    assert table.change_se.item() == pytest.approx(2 * results.bse["x"], rel=0.04)
    assert drawn[0] < 600


def test_cells_that_vary_only_with_the_estimates_are_sampled_too(drawn):
    rng, grid = np.random.default_rng(0), grid_of()
    data = pd.DataFrame({"x": rng.normal(size=400), "y": rng.normal(size=400)})
    results = smg.glgm("y ~ x", data)._with_tuning(SAMPLED).fit()
    prediction = results.get_prediction(grid, param_uncertainty=False)
    table = prediction.aggregate(size=SIZE, param_uncertainty=True)
    row = np.array([1, grid.x.mean()])
    expected = np.sqrt(row @ results.cov_params().to_numpy()[:2, :2] @ row)
    assert table.mean_se.item() == pytest.approx(expected, rel=0.04)
    assert drawn[0] < 600


@expecting("range", "spatial signal")
def test_a_change_that_is_certain_needs_no_larger_sample(drawn):
    (_, results), grid = gaussian_fit(1.0), grid_of().assign(plan=0)
    both = pd.concat([grid, grid.assign(plan=1, x=grid.x + 1)], ignore_index=True)
    table = results.get_prediction(both).change(
        0, 1, time="plan", param_uncertainty=False
    )
    assert table.change.item() == pytest.approx(results.params["x"])
    assert table.change_se.item() < 1e-9 and len(drawn) == 1


@expecting("range", "spatial signal")
def test_the_order_of_the_cells_does_not_matter():
    (_, results), grid = gaussian_fit(1.0), grid_of()
    tables = [
        results.get_prediction(rows).aggregate(
            "region", size=200, param_uncertainty=True
        )
        for rows in (grid, grid.sample(frac=1, random_state=0))
    ]
    assert_allclose(*tables, rtol=1e-6)


@pytest.mark.long
@SMALL_SURVEY
@pytest.mark.parametrize(
    "name", ["poisson", "zinb", "prior", "gamma hurdle", "joint prior"]
)
def test_a_sample_agrees_with_our_own_draws_of_all_cells(name, drawn):
    kind, tables = KINDS[name], []
    data = kind.data()
    results = kind.fitted(data)
    grid = grid_of().assign(w=0.0, site=0)
    for tuning in (Tuning(), SAMPLED):
        prediction = results.get_prediction(grid)
        object.__setattr__(prediction._context, "tuning", tuning)
        tables.append(
            prediction.aggregate("region", "people", size=SIZE, param_uncertainty=True)
        )
    whole, sampled = tables
    assert drawn[0] == len(grid) and drawn[1] < 600
    assert_allclose(sampled["mean"], whole["mean"])
    for limit in ("mean_ci_lower", "mean_ci_upper"):
        assert_allclose(sampled[limit], whole[limit], rtol=0.05)
