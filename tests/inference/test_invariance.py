"""Changes of presentation that must not change the answer."""

import numpy as np
import pytest
from helpers import XY, assert_same_fit, model_of, quick, survey
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

seeded = settings(max_examples=10, derandomize=True, deadline=None, database=None)
surveys = st.builds(
    survey,
    n=st.just(50),
    repeats=st.just(2),
    trials=st.just(8),
    seed=st.integers(0, 30),
)
methods = st.sampled_from(["laplace", "mcml"])
exponents = st.floats(-6, 6)
pytestmark = pytest.mark.filterwarnings("ignore:The range phi")


@seeded
@given(surveys, methods, st.permutations(range(100)))
@pytest.mark.long
def test_row_order(data, method, order):
    a, b = (model_of(rows).fit(method=method) for rows in (data, data.iloc[order]))
    assert_same_fit(a, b, tolerance=1e-6)
    assert_allclose(b.fittedvalues.sort_index(), a.fittedvalues, atol=1e-7)


@seeded
@given(surveys, methods, st.floats(0, 2 * np.pi), exponents, st.floats(-1e4, 1e4))
@pytest.mark.long
def test_moving_rotating_and_rescaling_coordinates(
    data, method, angle, exponent, shift
):
    turned = (data.east + 1j * data.north + shift).to_numpy() * np.exp(
        1j * angle + exponent
    )
    moved = data.assign(east=turned.real, north=turned.imag)
    a, b = (model_of(rows).fit(method=method) for rows in (data, moved))
    # Sites are sorted, so a rotation hands them other random numbers.
    allowed = 1e-3 * a.bse + 5 * np.hypot(a.mc_error, b.mc_error)
    assert (np.abs(b.params - [0, 0, 0, exponent] - a.params) < allowed).all()
    assert abs(a.llf - b.llf) < 1e-6 + 5 * np.hypot(a.llf_mc_error, b.llf_mc_error)


@seeded
@given(surveys, exponents, st.floats(-1e4, 1e4))
@pytest.mark.long
def test_rescaling_a_covariate(data, exponent, shift):
    factor = 10**exponent
    a, b = quick(data), quick(data.assign(x=factor * (data.x + shift)))
    assert_allclose(b.params[1:] * [factor, 1, 1], a.params[1:], atol=1e-4)
    assert_allclose(b.bse[1:] * [factor, 1, 1], a.bse[1:], rtol=1e-3)
    assert_allclose([b.llf, b.partial_r2()], [a.llf, a.partial_r2()], atol=1e-5)


@seeded
@given(surveys, methods)
@pytest.mark.long
def test_grouping_trials_into_counts(data, method):
    singles = data.loc[data.index.repeat(8)]
    success = 1 * (singles.groupby(level=0).cumcount() < singles.y)
    singles = singles.assign(y=success, fail=1 - success)
    a, b = (model_of(rows).fit(method=method) for rows in (data, singles))
    assert_same_fit(a, b, tolerance=1e-6)
    assert a.llf - np.log(special.comb(8, data.y)).sum() == pytest.approx(
        b.llf, abs=1e-6
    )
    new = data[[*XY, "x"]][:5] + 0.01
    assert_allclose(
        *(fit.get_prediction(new).summary_frame() for fit in (a, b)), atol=1e-7
    )
    for name in ("zhang_r2", "glgm_r2", "partial_r2"):
        assert getattr(a, name)(level="trial") == pytest.approx(
            getattr(b, name)(), abs=1e-7
        )
