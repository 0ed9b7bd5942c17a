"""Zhang's and Giorgi's R² on a GLGM, from their definitions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FAMILIES, F, model_of, quick, survey
from numpy.testing import assert_allclose
from scipy import integrate

from statsmodels_glgm.fitted.latent import LatentFit
from statsmodels_glgm.r2.distance import arc_distance


@pytest.mark.parametrize(
    ("family", "slope"),
    [
        (F.Gaussian(), lambda u: 0),
        (F.Poisson(), lambda u: 1),
        (F.Binomial(), lambda u: 1 - 2 * u),
        (F.Gamma(), lambda u: 2 * u),
        (F.NegativeBinomial(alpha=0.7), lambda u: 1 + 1.4 * u),
        (F.NegativeBinomial(alpha=1e-8), lambda u: 1),
        (F.InverseGaussian(), lambda u: 3 * u**2),
        (F.Tweedie(var_power=1.2), lambda u: 1.2 * u**0.2),
    ],
)
def test_distance_is_the_squared_arc_length(family, slope):
    top = 1 if isinstance(family, F.Binomial) else 40
    a, b = top * np.array([0.0, 0.9, 0.3]), top * np.array([0.7, 0.2, 0.3])
    expected = [
        integrate.quad(lambda u: np.hypot(1, slope(u)), *ends)[0] ** 2
        for ends in zip(a, b, strict=True)
    ]
    assert_allclose(arc_distance(family.variance)(a, b), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["logit", "poisson", "negative_binomial", "gamma"])
@pytest.mark.quick_cases("logit")
def test_the_three_measures_from_draws_of_the_field(kind):
    data = survey(kind, n=40, repeats=3).assign(shift=lambda d: 0.3 * d.east)
    full = model_of(data, kind, offset="shift").fit()
    reduced = model_of(data, kind, "1", offset="shift").fit()
    family = F.Binomial() if kind == "logit" else full.family
    y = data.y.to_numpy() / (20 if kind == "logit" else 1)
    distance = arc_distance(family.variance)

    def plain(results):
        glm = smf.glm(
            results.model.formula, data, family=full.family, offset=data["shift"]
        )
        return distance(y, glm.fit(tol=1e-12).fittedvalues.to_numpy()).sum()

    def sampled(results):
        eta = results.model.exog @ results.fe_params + data["shift"].to_numpy()
        eta = eta + np.repeat(results.sample_field(30_000), 3, axis=1)
        return distance(y, FAMILIES[kind].link.inverse(eta)).sum(axis=1).mean()

    zhang = 1 - plain(full) / plain(reduced)
    assert full.zhang_r2() == pytest.approx(zhang, abs=1e-6)
    assert full.zhang_r2(True) == pytest.approx(1 - (1 - zhang) * 119 / 118, abs=1e-6)
    tolerance = 0.01 if kind in ("logit", "poisson") else 0.05  # heavy-tailed sums
    left = sampled(full)
    assert 1 - full.glgm_r2() == pytest.approx(left / plain(reduced), rel=tolerance)
    assert 1 - full.partial_r2() == pytest.approx(
        left / sampled(reduced), rel=tolerance
    )
    # The package's own reduced fit has the same estimates, but may take fewer draws.
    assert_allclose(full._fit.intercept_only().found.x, reduced._fit.found.x, atol=1e-9)
    error = full.r2_table().mc_error["partial_r2"]
    assert full.partial_r2(reduced=reduced) == pytest.approx(
        full.partial_r2(), abs=3 * error
    )


def test_terms_are_dropped_whole_and_refits_are_cached(monkeypatch):
    data = survey()
    results = quick(data, terms="x + C(kind) + I(x**2)")
    expected = results.partial_r2(reduced=quick(data, terms="x + I(x**2)"))
    refits, refit = [], LatentFit._fit_to
    monkeypatch.setattr(LatentFit, "_fit_to", lambda *a: refits.append(a) or refit(*a))
    assert results.partial_r2("C(kind)") == pytest.approx(expected, abs=1e-8)
    results.partial_r2(["C(kind)"], level="trial", distance="squared")
    assert len(refits) == 1
    assert results.partial_r2(["x", "I(x**2)", "C(kind)"]) == results.partial_r2()
    assert len(refits) == 2


def test_an_intercept_alone_explains_nothing():
    results = quick(survey(), terms="1")
    assert results.zhang_r2() == results.partial_r2() == 0 < results.glgm_r2()


def test_bad_arguments():
    results = quick(survey())
    with pytest.raises(ValueError, match="'z' is not a term"):
        results.partial_r2("z")
    with pytest.raises(ValueError, match="same rows"):
        results.partial_r2(reduced=quick(survey().iloc[1:]))
    with pytest.raises(ValueError, match="not both"):
        results.partial_r2("x", reduced=results)
    with pytest.raises(ValueError, match="Did you mean 'trial'"):
        results.glgm_r2(level="trials")
