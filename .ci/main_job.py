"""The main job, for an installed package with none of its extras."""

from importlib import resources

import statsmodels.api as sm
import statsmodels.formula.api as smf

import statsmodels_glgm as smg

assert "site-packages" in smg.__file__
assert resources.files(smg).joinpath("py.typed").is_file()

family = sm.families.Binomial()
survey = smg.simulate(80, family=family, phi=0.2, trials=30)
model = smf.glgm(
    "response + failures ~ east", survey, coords=["east", "north"], family=family
)
results = model.fit()
assert results.converged and "MCML" in str(results.summary())
assert results.zhang_r2() < results.glgm_r2() < 1

prediction = results.get_prediction(
    smg.make_grid(survey, 0.1, coords=["east", "north"])
)
assert prediction.exceedance(0.5).between(0, 1).all()
for package, needs_it in {
    "matplotlib": prediction.plot,
    "xarray": prediction.to_xarray,
    "joblib": lambda: results.cross_validate(2, n_jobs=2),
}.items():
    try:
        needs_it()
    except ImportError as error:
        assert f"pip install {package}" in str(error)
    else:
        raise AssertionError(f"{package} came with the core dependencies")
