"""Fits that earlier versions saved must still open, whole, and give the same answers.

Each folder here holds a region's data and, in one file format, a fit of every estimator and of every kind of Record.
Beside each fit are its estimates and its answers to a closure: NAME.csv has the values, and NAME.intervals.csv the
intervals. Never change one. `python -m tests.saved.test_saved` adds what the present format's folder lacks.
"""

import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import caremarket as cm
from caremarket.estimation.storage import FORMAT
from tests import catalogue
from tests.saved.answers import KINDS, answers, market_of

HERE = Path(__file__).parent
SAVED = sorted(HERE.glob("format*/*.zip"))
KEYS = ["metric", "facility"]

# Options that put further Records in a fit, by the name of the file.
VARIANTS = {
    "logit_mixed": ("logit", {"random": ["distance"], "draws": 16}),
    "logit_nested": ("logit", {"nest": "centre"}),
    "blp_nested": ("blp", {"nests": "centre", "instruments": "phase_in:centre + phase_in:rating"}),
    "selection_severity": ("selection", {}),
    "nested_akm_regression": ("nested_akm", {"method": "regression"}),
}


def label(path):
    return f"{path.parent.name}-{path.stem}"


def read(path):
    numbers = {"value": "", "lower": "", "upper": ""}
    return pd.read_csv(path, keep_default_na=False, na_values=numbers).set_index(KEYS)


def assert_as_saved(found, path):
    for suffix, columns in ((".csv", ["value"]), (".intervals.csv", ["lower", "upper"])):
        expected = read(path.with_suffix(suffix))[columns]
        actual = found.reindex(expected.index)[columns].to_numpy(float)
        assert actual == pytest.approx(expected.to_numpy(), rel=1e-4, abs=1e-4, nan_ok=True)


def test_every_estimator_is_saved_in_the_present_format():
    assert {path.stem for path in (HERE / f"format{FORMAT}").glob("*.zip")} >= {*catalogue.built_in(), *VARIANTS}


def test_the_variants_hold_the_records_that_they_are_there_for():
    held = set()
    for name in VARIANTS:
        with zipfile.ZipFile(HERE / f"format{FORMAT}" / f"{name}.zip") as archive:
            held |= set(re.findall(r'"record": "\w+\.(\w+)"', json.dumps(json.loads(archive.read("fit.json")))))
    assert held >= {"Tastes", "NestedLogitDemand", "NestedShareDemand", "Severity", "ObservedCounts"}


@pytest.mark.parametrize("path", SAVED, ids=label)
def test_a_saved_fit_opens_and_answers_as_it_did(path):
    assert_as_saved(answers(path).set_index(KEYS), path)
    with zipfile.ZipFile(path) as archive:
        assert all(name == "fit.json" or name.endswith(".npy") for name in archive.namelist())


@pytest.mark.slow
@pytest.mark.parametrize("path", SAVED, ids=label)
def test_a_saved_fit_opens_in_a_fresh_process(path, tmp_path):
    """No class has been imported there, so the reader must find each Record by itself."""
    subprocess.run([sys.executable, HERE / "answers.py", path, tmp_path / "found.csv"], check=True)
    assert_as_saved(read(tmp_path / "found.csv"), path)


def add_missing_files():
    folder = HERE / f"format{FORMAT}"
    if not folder.exists():
        folder.mkdir()
        for kind in KINDS:
            catalogue.tables()[kind].to_csv(folder / f"{kind}.csv.gz", index=False)
    market = market_of(folder)

    def saved(name):
        path = folder / f"{name}.zip"
        if not path.exists():
            estimator, options = VARIANTS.get(name, (name, {}))
            fit = cm.fit(catalogue.estimator(estimator, saved, **options), market)
            if name in VARIANTS:
                fit = fit.replace(posterior={})  # it is large, and the estimator's own file has one
            fit.save(path)
        for suffix, columns in ((".csv", ["value"]), (".intervals.csv", ["lower", "upper"])):
            if not path.with_suffix(suffix).exists():
                answers(path)[[*KEYS, *columns]].to_csv(path.with_suffix(suffix), index=False, float_format="%.8g")
        return cm.load(path)

    for name in ["logit", *catalogue.built_in(), *VARIANTS]:
        saved(name)


if __name__ == "__main__":
    add_missing_files()
