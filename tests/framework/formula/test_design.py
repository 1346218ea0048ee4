import formulaic
import numpy as np
import pandas as pd
import pytest

import caremarket as cm
from caremarket.formula.scope import FrameScope
from caremarket.testing import simulate_market

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"x": RANDOM.normal(size=60), "g": RANDOM.choice(list("abc"), 60), "h": RANDOM.choice(list("uv"), 60)}
)


@pytest.mark.parametrize(
    "formula", ["1 + g", "g", "1 + g * h", "x:g", "x + x:g", "1 + g:h", "1 + x:g + x:h", "1 + scale(x) * g"]
)
def test_columns_span_what_formulaic_spans(formula):
    scope = FrameScope(FRAME)
    ours = cm.Design.fit(formula, scope).matrix(scope)
    theirs = formulaic.model_matrix(f"0 + {formula}", FRAME).to_numpy(float)
    assert ours.shape == theirs.shape
    assert np.linalg.matrix_rank(ours) == np.linalg.matrix_rank(np.hstack([ours, theirs])) == ours.shape[1]


def test_centring_and_levels_stay_as_fitted():
    design = cm.Design.fit("center(x) + g", FrameScope(FRAME), constant=True)
    assert design.names == ("Intercept", "center(x)", "g[T.b]", "g[T.c]")
    other = design.matrix(FrameScope(pd.DataFrame({"x": [10.0], "g": ["c"]})))
    assert other[0] == pytest.approx([1, 10 - FRAME["x"].mean(), 0, 1])
    with pytest.raises(cm.CannotAnswer, match="level d"):
        design.matrix(FrameScope(pd.DataFrame({"x": [1.0], "g": ["d"]})))


@pytest.mark.parametrize(
    ("options", "terms"),
    [
        ({"utility": "C(nonprofit)"}, ["C(nonprofit)[T.1]"]),
        ({"utility": "distance:C(age)"}, [f"distance:C(age)[{k}]" for k in range(3)]),
        ({"utility": "quality:C(age)", "facility_effects": True}, ["quality:C(age)[T.1]", "quality:C(age)[T.2]"]),
        ({"utility": "I(distance < 20)"}, ["I(distance < 20)"]),
    ],
)
def test_a_category_drops_a_level_only_where_it_must(market, options, terms):
    assert list(cm.fit("logit", market, **options).estimates["term"]) == terms


def test_numbers_with_a_stray_text_are_not_taken_for_a_category():
    with pytest.raises(cm.InputError, match="holds the text 'unknown'"):
        cm.Design.fit("beds", FrameScope(pd.DataFrame({"beds": ["10", "20", "35", "unknown"]})))


def test_a_design_built_in_blocks_is_the_one_built_at_once(monkeypatch):
    data = simulate_market()
    facilities = data.facilities.assign(kind=np.resize(list("abc"), len(data.facilities)))
    areas = data.areas.assign(income=np.arange(len(data.areas), dtype=float))
    formula = "scale(distance) + spread + distance:kind + C(income > 20):quality + C(rank < 3) + income:closest"

    def matrix(areas, formula=formula):
        market = cm.Market(data.patients, facilities, areas, variables={"spread": "center(income * distance)"})
        choices = market.choices(["income"])
        return cm.Design.fit(formula, choices).matrix(choices.on(market)), len(choices._blocks())

    def complaint():
        with pytest.raises(cm.InputError, match="income") as error:
            matrix(areas.assign(income=areas["income"].mask(areas["income"] == len(areas) - 2)), "distance:income")
        return str(error.value)

    (whole, one), message = matrix(areas), complaint()
    monkeypatch.setattr("caremarket.market.choices._PAIRS_PER_BLOCK", 20)
    parts, many = matrix(areas)
    assert one == 1 and many > 10
    assert parts == pytest.approx(whole, abs=1e-12)
    assert complaint() == message
