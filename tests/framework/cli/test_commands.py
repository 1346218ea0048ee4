import subprocess
import sys

import pytest
from typer.testing import CliRunner

from caremarket.cli.commands import app
from tests.helpers import CLOSURE, LOGIT, write_study


def invoke(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


@pytest.mark.parametrize(
    ("body", "status", "said"),
    [
        (LOGIT + CLOSURE + "[choice_set]\nradius_km = 40", 0, "left out: chosen facility out of reach"),
        (LOGIT + "max_iterations = 1", 1, "did not converge"),
        (LOGIT.replace("quality", "age"), 2, "'age' is constant"),
        ("[models", 2, "not valid TOML"),
    ],
)
def test_exit_status(tmp_path, body, status, said):
    result = invoke("run", write_study(tmp_path, body), "--out", tmp_path / "out")
    assert result.exit_code == status and said in result.output and "Traceback" not in result.output
    assert (tmp_path / "out").exists() == (status != 2)


def test_debug_shows_the_traceback(tmp_path):
    assert "Traceback" in invoke("run", tmp_path / "absent.toml", "--debug").output


def test_check_shows_the_sample_and_the_problems(tmp_path):
    assert "No problems" in invoke("check", write_study(tmp_path)).output
    result = invoke("check", write_study(tmp_path, LOGIT.replace("quality", "x") + CLOSURE.replace("H01", "Z")))
    assert result.exit_code == 2 and "6,000 admissions" in result.output and result.output.count("Error:") == 2


def test_init_writes_a_study_that_runs(tmp_path, simulation):
    names = {
        "patients": {"facility": "where", "area": "home", "count": "Cases"},
        "facilities": {"facility": "code", "lat": "Latitude", "lon": "Longitude"},
        "areas": {"area": "tract_no"},
    }
    for kind, table in simulation.tables.items():
        table.rename(columns=names[kind]).to_csv(tmp_path / f"{kind[::-1]}.csv", index=False)
    files, study = sorted(tmp_path.glob("*.csv")), tmp_path / "study.toml"
    assert "facility = where" in invoke("init", *files, "--out", study).output
    result = invoke("run", study, "--out", tmp_path / "out")
    assert result.exit_code == 0 and "log(1 + distance)" in result.output
    assert invoke("init", *files, "--out", study).exit_code == 2


def test_plugins_shows_options():
    assert "facility_effects" in invoke("plugins", "logit").output
    assert "Did you mean 'logit'" in invoke("plugins", "logt").output


@pytest.mark.parametrize(
    ("command", "heavy"),
    [("--help", "numpy pydantic"), ("plugins", "pymc pytensor pyblp linearmodels numba matplotlib scipy pandas")],
)
def test_listing_imports_no_heavy_library(command, heavy):
    script = (
        f"import sys; from caremarket.cli.commands import app; app(['{command}'], standalone_mode=False); "
        f"print(sorted(set({heavy.split()}) & set(sys.modules)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.splitlines()[
            -1
        ]
        == "[]"
    )
