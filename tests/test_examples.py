"""What `make docs` does not check of the gallery, whose examples it runs; and the README."""

import doctest
import os
import subprocess
import sys

import pytest
from helpers import ROOT, data_path, dataset

EXAMPLES = ROOT / "examples"
# The R package that publishes the data of each example that reads a survey.
SOURCES = {
    "plot_02_liberia.py": "RiskMap",
    "plot_06_prevalence.py": "RiskMap",
    "plot_07_abundance_index.py": "sdmTMB",
    "plot_11_non_detects.py": "sp",
    "plot_12_flood_classes.py": "sp",
    "plot_13_cokriging.py": "gstat",
}


def run(script, folder=None):
    environment = {**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    environment.pop("GLGM_DATA", None)
    if folder is not None:
        environment["GLGM_DATA"] = str(folder)
    warnings = ["-W", "error::UserWarning", "-W", "ignore:FigureCanvasAgg"]
    return subprocess.run(
        [sys.executable, *warnings, EXAMPLES / script],
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )


@pytest.mark.long
def test_liberia_prints_the_known_figures():
    done = run("plot_02_liberia.py", data_path("liberia").parent)
    assert done.returncode == 0, done.stderr
    for figure in ("-6.327", "28.3%", "60.1%", "27.1%"):
        assert figure in done.stdout


@pytest.mark.long
@pytest.mark.parametrize(
    "script",
    sorted(p.name for p in EXAMPLES.glob("*.py") if b"GLGM_DATA" in p.read_bytes()),
)
def test_a_survey_example_says_where_to_get_its_data(script):
    done = run(script)
    assert done.returncode and "Traceback" not in done.stderr
    assert "GLGM_DATA" in done.stderr and SOURCES[script] in done.stderr


@pytest.mark.long
def test_the_cod_index_agrees_with_the_mean_catch(tmp_path):
    """Two years and a twentieth of the grid, against the mean catch of their hauls."""
    hauls = dataset("pcod").query("year in (2015, 2017)")
    cells = dataset("pcod_grid")[::20]
    hauls.to_csv(tmp_path / "pcod.csv")
    cells.to_csv(tmp_path / "pcod_grid.csv")
    done = run("plot_07_abundance_index.py", tmp_path)
    assert done.returncode == 0, done.stderr
    table = done.stdout.split("Biomass index in tonnes")[1].splitlines()
    for year, density in hauls.groupby("year").density.mean().items():
        row = next(line for line in table if line.startswith(str(year)))
        lower, upper = map(float, row.split()[2:])
        assert lower < density * len(cells) * 4 / 1000 < upper


def test_readme():
    outcome = doctest.testfile(
        str(ROOT / "README.rst"),
        module_relative=False,
        encoding="utf-8",
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
    )
    assert outcome.attempted and not outcome.failed
