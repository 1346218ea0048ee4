import html
import json
import re

import pandas as pd
import pytest

import caremarket as cm
from caremarket.report.blocks import plain
from caremarket.report.brief import briefs
from caremarket.report.findings import models_apart
from caremarket.report.from_python import results_of
from caremarket.report.page import _table
from caremarket.study.boundaries import read_boundaries
from caremarket.testing import simulate_market
from tests.helpers import metric

REGION = simulate_market()
MARKET = REGION.market()


@pytest.fixture(scope="module")
def fits():
    return {
        name: cm.fit("logit", MARKET, utility=terms)
        for name, terms in {"poor": "distance", "good": "distance + quality"}.items()
    }


def brief_of(fits, comparison=None, **settings):
    effect = cm.simulate(MARKET, cm.Close("H01"), fits, draws=10)
    return effect, briefs(results_of(MARKET, fits, {"closure": effect}, comparison or cm.Comparison(), **settings))[0]


def test_the_brief_leads_with_the_named_model_or_else_the_best_on_unseen_patients(fits):
    comparison = cm.compare(fits, folds=2, draws=0)
    effect, brief = brief_of(fits, comparison)
    assert "“good”, because it predicted held-out patients best" in brief.trust[0]
    displaced = effect.tidy().query("model == 'good' and metric == 'displaced'")["value"].item()
    assert brief.answer[0].startswith(f"{displaced:,.0f} patients are displaced")
    assert 3 <= len(brief.numbers) <= 5 and any("“poor”" in line for line in brief.numbers[0].lines)
    assert "“poor”, because the study names it" in brief_of(fits, comparison, lead="poor")[1].trust[0]


@pytest.mark.parametrize("fault", [{"converged": False}, {"warnings": ("Its instruments are weak.",)}])
def test_a_model_that_failed_a_diagnostic_neither_leads_nor_sets_the_range(fits, fault):
    _, brief = brief_of({"poor": fits["poor"].replace(**fault), "good": fits["good"]})
    assert brief.answers.lead.model == "good"
    assert not any("poor" in line for number in brief.numbers for line in number.lines)
    assert any("“poor” is left out" in sentence for sentence in brief.trust)


def test_without_intervals_no_models_are_said_to_differ():
    rows = pd.DataFrame({"model": ["a", "b"], "lower": [float("nan"), 5.0], "upper": [float("nan"), 6.0]})
    assert not models_apart(rows)
    assert models_apart(rows.fillna({"lower": 1.0, "upper": 2.0})) == ["a", "b"]


def test_a_plugins_headline_reaches_the_brief_with_its_model(fits, tmp_path):
    prices = cm.fit("bargaining", MARKET, demand=fits["good"], margin=0.4)
    effect = cm.simulate(MARKET, cm.Merge("S1", "S2"), {"good": fits["good"], "prices": prices}, draws=5)
    said = re.search(r"merging parties[^:.]*: up ([\d.]+)% \(under “prices”\)", first_screen_of(tmp_path, fits, effect))
    assert float(said[1]) == pytest.approx(metric(effect, "parties_price_percent")[""], rel=0.05)


def first_screen_of(tmp_path, fits, effect):
    cm.write_report(tmp_path / "report.html", fits, effect)
    return html.unescape((tmp_path / "report.html").read_text(encoding="utf-8")).partition("<details")[0]


def test_more_admissions_are_a_gain_and_not_a_negative_loss(tmp_path):
    market = simulate_market(outside=True).market()
    fit = cm.fit("logit", market, utility="distance + quality", outside="1")
    effect = cm.simulate(market, cm.Shift({"quality": 0.5}), fit, draws=20)
    gained = metric(effect, "volume")[""]
    assert gained > 100 and f"Admissions gained: {gained:,.0f}." in first_screen_of(tmp_path, {"logit": fit}, effect)


def test_a_sections_table_keeps_its_index():
    assert _table(pd.DataFrame({"x": [1.0]}, index=["first"]))["rows"] == [["first", "1"]]


def test_a_plugins_table_may_have_a_number_for_a_target_and_no_facility():
    shown = plain(pd.DataFrame({"facility": ["h1", None], "target": [18.5, 2.0]}), str.upper)
    assert shown["Facility"].dropna().tolist() == ["H1"] and shown["Target"].tolist() == [18.5, 2.0]


def test_boundaries_are_matched_by_whichever_property_has_the_ids(fits, tmp_path):
    def square(area):
        ring = [[area.lon + dx, area.lat + dy] for dx, dy in [(0, 0), (0.03, 0), (0.03, 0.03), (0, 0.03), (0, 0)]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"state": 1, "ZCTA": int(area.area)}, "geometry": geometry}

    path = tmp_path / "areas.geojson"
    path.write_text(json.dumps({"features": [square(area) for area in REGION.areas.itertuples()]}))
    assert set(read_boundaries(path, REGION.areas["area"])) == set(REGION.areas["area"])
    cm.write_report(
        tmp_path / "report.html", fits, cm.simulate(MARKET, cm.Close("H01"), fits, draws=0), boundaries=path
    )
    assert "failed (" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(cm.InputError, match="ZCTA"):
        read_boundaries(path, ["Avon"])
