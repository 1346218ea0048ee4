"""Fits that earlier versions saved must still open, whole, and give the same answers.

Each folder here holds a region's data, a fit of every estimator in one file format, and their answers to a closure.
Never change one. `python -m tests.saved.test_saved` adds what the present format's folder lacks.
"""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.estimation.storage import FORMAT
from tests import catalogue

HERE = Path(__file__).parent
KINDS = ("patients", "facilities", "areas")


def market_of(folder):
    return cm.Market(*(folder / f"{kind}.csv.gz" for kind in KINDS))


def answers(path):
    market = market_of(path.parent)
    fit = cm.load(path, market)
    using = {"fit": fit} if fit.offers != ("Quality",) else {"fit": fit, "choice": cm.load(path.with_name("logit.zip"))}
    table = cm.simulate(market, [cm.Close("H01")], using, draws=5).tidy()
    table = table[table["metric"].str.match("volume$|surplus$|adverse")]
    shown = fit.estimates.rename(columns={"block": "metric", "term": "facility", "estimate": "value"})
    return pd.concat([part[["metric", "facility", "value", "upper"]] for part in (table, shown) if len(part)])


def test_every_estimator_is_saved_in_the_present_format():
    assert {path.stem for path in (HERE / f"format{FORMAT}").glob("*.zip")} >= set(catalogue.built_in())


@pytest.mark.parametrize("path", sorted(HERE.glob("format*/*.zip")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_fit_opens_and_answers_as_it_did(path):
    found = answers(path).set_index(["metric", "facility"])
    expected = pd.read_csv(
        path.with_suffix(".csv"), keep_default_na=False, na_values={"value": "", "upper": ""}
    ).set_index(["metric", "facility"])
    assert found["value"].reindex(expected.index).to_numpy(float) == pytest.approx(
        expected["value"].to_numpy(), rel=1e-4, abs=1e-4
    )
    assert np.array_equal(found["upper"].reindex(expected.index).isna(), expected["upper"].isna())
    with zipfile.ZipFile(path) as archive:
        assert all(name == "fit.json" or name.endswith(".npy") for name in archive.namelist())


if __name__ == "__main__":
    folder = HERE / f"format{FORMAT}"
    if not folder.exists():
        folder.mkdir()
        for kind in KINDS:
            catalogue.tables()[kind].to_csv(folder / f"{kind}.csv.gz", index=False)
    market = market_of(folder)

    def saved(name):
        path = folder / f"{name}.zip"
        if not path.exists():
            cm.fit(catalogue.estimator(name, saved), market).save(path)
            answers(path).to_csv(path.with_suffix(".csv"), index=False, float_format="%.8g")
        return cm.load(path)

    for name in ["logit", *catalogue.built_in()]:
        saved(name)
