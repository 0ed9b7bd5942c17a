"""Each latent structure, with its covariance written out from its definition."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from helpers import FAMILIES, XY, F, distribution
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

from statsmodels_glgm import Field

TRUTH = {
    "sigma2": 0.8, "phi": 0.25, "psi": 3.0, "aniso_cos": 0.5, "aniso_sin": -0.9,
    "sigma2_t": 0.4, "psi_t": 2.0, "sigma2_z": 0.5, "phi_z": 0.12,
    "var_g": 0.6, "var_g_x": 0.3, "var_g_z": 0.4, "corr_g_x": 0.5, "corr_g_z": -0.3,
    "partial_corr_g_x_z": 0.4, "var_s(z)": 0.7,
}  # fmt: skip
TIMES = 2000 + np.array([0, 1, 2, 4, 5, 8.0])


def space(v, a, b, phi="phi"):
    return np.exp(-cdist(a[XY], b[XY]) / v[phi])


def stretched(v, a, b):
    ratio = np.exp(np.hypot(v["aniso_cos"], v["aniso_sin"]))
    angle = np.arctan2(v["aniso_sin"], v["aniso_cos"]) / 2
    dx, dy = (np.subtract.outer(a[k].values, b[k].values) for k in XY)
    along = (dx * np.cos(angle) + dy * np.sin(angle)) / np.sqrt(ratio)
    across = (dy * np.cos(angle) - dx * np.sin(angle)) * np.sqrt(ratio)
    return np.exp(-np.hypot(along, across) / v["phi"])


def lag(a, b):
    return np.abs(np.subtract.outer(a.t.values, b.t.values))


def walk(a, b):
    return np.minimum.outer(a.t.values, b.t.values) - TIMES[0]


def slopes(v, a, b, columns, correlation):
    sd = np.sqrt([v["var_g" if k == "one" else f"var_g_{k}"] for k in columns])
    left, right = (d.assign(one=1.0)[columns].values * sd for d in (a, b))
    return np.equal.outer(a.g.values, b.g.values) * (left @ correlation @ right.T)


def two(v):
    return np.array([[1, v["corr_g_x"]], [v["corr_g_x"], 1]])


def three(v):
    r, s = v["corr_g_x"], v["corr_g_z"]
    both = r * s + v["partial_corr_g_x_z"] * np.sqrt((1 - r**2) * (1 - s**2))
    return np.array([[1, r, s], [r, 1, both], [s, both, 1]])


def bends(v, a, b, data, k):
    """The inverse of the penalty, less the data's straight line, at unit mean variance."""
    low, step = data.z.min(), np.ptp(data.z) / (k - 3)
    knots = low + step * np.arange(-3, k + 1)
    differences = np.diff(np.eye(k), 2, axis=0)
    inverse = np.linalg.pinv(differences.T @ differences, 1e-10)

    def basis(rows):
        return BSpline.design_matrix(rows.z.values, knots, 3, True).toarray()

    trend = np.linalg.pinv(np.vander(data.z, 2)) @ basis(data)
    left, right, own = (basis(d) - np.vander(d.z, 2) @ trend for d in (a, b, data))
    return (
        v["var_s(z)"]
        * left
        @ inverse
        @ right.T
        * len(data)
        / np.trace(own @ inverse @ own.T)
    )


@dataclass(frozen=True)
class Case:
    between: object
    fields: list | None = None
    terms: str = ""
    options: dict = field(default_factory=dict)

    def covariance(self, values, a, b, data):
        found = self.between(values, a, b)
        if "s(z" in self.terms:
            found = found + bends(values, a, b, data, 5)
        return found

    def design(self, rows, data):
        line = [rows.z - data.z.mean()] if "s(z" in self.terms else []
        return np.column_stack([np.ones(len(rows)), rows.x, *line])

    def model(self, data, kind="gaussian", **options):
        response = "y + fail" if isinstance(FAMILIES[kind], F.Binomial) else "y"
        if self.fields:
            options.update(coords=XY, fields=self.fields)
        formula = f"{response} ~ x{self.terms}"
        return smf.glgm(formula, data, family=FAMILIES[kind], **self.options, **options)


CASES = {
    "anisotropic": Case(
        lambda v, a, b: v["sigma2"] * stretched(v, a, b), [Field(anisotropy=True)]
    ),
    "ar1": Case(
        lambda v, a, b: v["sigma2"] * space(v, a, b) * np.exp(-lag(a, b) / v["psi"]),
        [Field(time="t")],
    ),
    "iid": Case(
        lambda v, a, b: (
            space(v, a, b) * (v["sigma2"] + v["sigma2_t"] * (lag(a, b) == 0))
        ),
        [Field(), Field(time="t", dynamics="iid")],
    ),
    "rw": Case(
        lambda v, a, b: v["sigma2"] * space(v, a, b) * walk(a, b),
        [Field(time="t", dynamics="rw")],
    ),
    "shared anisotropy": Case(
        lambda v, a, b: (
            stretched(v, a, b)
            * (v["sigma2"] + v["sigma2_t"] * np.exp(-lag(a, b) / v["psi_t"]))
        ),
        [Field(anisotropy=True), Field(time="t")],
    ),
    "varying": Case(
        lambda v, a, b: (
            v["sigma2"] * space(v, a, b)
            + v["sigma2_z"] * space(v, a, b, "phi_z") * np.outer(a.z, b.z)
        ),
        [Field(), Field(by="z", share_range=False)],
    ),
    "slopes": Case(
        lambda v, a, b: slopes(v, a, b, ["one", "x"], two(v)), terms=" + (x | g)"
    ),
    "uncorrelated": Case(
        lambda v, a, b: slopes(v, a, b, ["one", "x"], np.eye(2)), terms=" + (x || g)"
    ),
    "three slopes": Case(
        lambda v, a, b: slopes(v, a, b, ["one", "x", "z"], three(v)),
        options={"groups": "g", "re_formula": "~ x + z"},
    ),
    "smooth": Case(lambda v, a, b: 0.0, terms=" + s(z, k=5)"),
    "everything": Case(
        lambda v, a, b: (
            v["sigma2"] * space(v, a, b) * np.exp(-lag(a, b) / v["psi"])
            + slopes(v, a, b, ["x"], np.eye(1))
        ),
        [Field(time="t")],
        " + s(z, k=5) + (0 + x | g)",
    ),
}


def layout(rng, n, stations=None, groups=12):
    """Rows at sites of their own, or at fixed stations that are not all visited each time."""
    rows = pd.DataFrame(rng.random((n, 2)), columns=XY).assign(t=rng.choice(TIMES, n))
    if stations:
        visit = rng.permutation(stations * len(TIMES))[:n]
        rows[XY] = rng.random((stations, 2))[visit % stations]
        rows["t"] = TIMES[visit // stations]
    return rows.assign(
        x=rng.normal(size=n),
        z=rng.uniform(-1.5, 1.5, n),
        g=rng.integers(groups, size=n),
    )


def simulated(name, kind="gaussian", n=240, seed=0, trials=10, **design):
    rng = np.random.default_rng(seed)
    data = layout(rng, n, **design)
    covariance = CASES[name].covariance(TRUTH, data, data, data)
    effects = np.linalg.cholesky(covariance + 1e-9 * np.eye(n)) @ rng.normal(size=n)
    eta = 0.5 + 0.5 * data.x.values + effects
    data["y"] = distribution(kind, eta, trials).rvs(random_state=rng)
    return data.assign(fail=trials - data.y)


def values_of(results):
    return results.variance_params["estimate"].to_dict()
