import pandas as pd
import pytest

import caremarket as cm
from tests.helpers import sets


def changed(table, row, **values):
    table = table.astype(dict.fromkeys(values, object))
    table.loc[row, list(values)] = list(values.values())
    return table


def test_rows_leave_in_order_and_are_counted():
    patients = pd.DataFrame(
        [
            ("a", "X", 50),
            ("a", "Y", 40),
            ("a", "?", 2),
            ("?", "X", 3),
            ("a", "Small", 4),
            ("b", "Small", 1),
            ("b", "X", 5),
        ],
        columns=["area", "facility", "count"],
    )
    facilities = pd.DataFrame({"facility": ["X", "Y", "Small"], "lat": 0.0, "lon": [0.0, 0.1, 0.2]})
    areas = pd.DataFrame({"area": ["a", "b", "c"], "lat": 0.0, "lon": [0.0, 5.0, 0.0], "market_size": [100, 10, 7]})
    market = cm.Market(patients, facilities, areas, choice_set=cm.ChoiceSet(min_volume=10, radius_km=50))
    assert market.left_out[["cause", "patients"]].to_numpy().tolist() == [
        ["unknown facility", 2], ["unknown area", 3], ["facility under min_volume", 5],
        ["chosen facility out of reach", 5],
    ]  # fmt: skip
    assert list(market.choices(outside=True).outside) == [4, 4, 7]
    market = cm.Market(
        patients, facilities, areas, choice_set=cm.ChoiceSet(min_volume=10, radius_km=50, out_of_reach="outside")
    )
    assert list(market.choices(outside=True).outside) == [4, 9, 7]


@pytest.mark.parametrize(
    ("table", "values", "message"),
    [
        ("facilities", {"facility": "H01"}, "facilities, rows 0, 3: duplicate facility 'H01'"),
        ("facilities", {"lat": 95}, "facilities, row 3: 'lat' is 95"),
        ("facilities", {"lon": None}, "row 3: facility H04 is missing lat or lon"),
        ("patients", {"count": -1}, "patients, row 3: 'count' is -1"),
        ("patients", {"count": None}, "row 3: 'count' is missing"),
        ("patients", {"count": "<11"}, "row 3: 'count' is suppressed"),
        ("patients", {"facility": " "}, "row 3: 'facility' is blank"),
        ("patients", {"facility": "?", "count": 1000}, "At most a tenth"),
        ("patients", {"age": None}, "patients, row 3: 'age' is missing"),
        ("facilities", {"quality": None}, r"row 3 \(facility 'H04'\): 'quality' is missing"),
    ],
)
def test_bad_input_is_named_with_its_row(simulation, table, values, message):
    tables = simulation.tables | {table: changed(simulation.tables[table], 3, **values)}
    with pytest.raises(cm.InputError, match=message):
        cm.fit("logit", cm.Market(**tables), utility="distance:age + quality")


def test_labels_that_look_the_same_are_the_same(simulation):
    systems = ["São José", "Sa\u0303o\u00a0José ", *"ABCDEF"]
    assert len(set(cm.Market(simulation.patients, simulation.facilities.assign(system=systems)).systems)) == 7


def test_a_column_that_looks_like_an_unmapped_count_is_mentioned(simulation):
    assert 'set count = "cases"' in cm.Market(simulation.patients.rename(columns={"count": "cases"})).notes[0]


def test_a_missing_value_may_be_filled_in_the_formula(simulation):
    market = cm.Market(**simulation.tables | {"facilities": changed(simulation.facilities, 3, quality=None)})
    assert cm.fit("logit", market, utility="distance + fillna(quality, 0)").converged


def test_more_admissions_than_the_market_size(simulation):
    with pytest.raises(cm.InputError, match="area '00001' has more admissions"):
        cm.Market(simulation.patients, simulation.facilities, simulation.areas.assign(market_size=1))


@pytest.mark.parametrize(
    "spoil", [lambda ids: ids.astype(int), lambda ids: ids.astype(float), lambda ids: ids.astype(float).astype(str)]
)
@pytest.mark.parametrize("table", ["patients", "areas"])
def test_ids_that_lost_their_zeros_are_matched_aloud(simulation, market, spoil, table):
    matched = cm.Market(**simulation.tables | {table: simulation.tables[table].assign(area=lambda t: spoil(t["area"]))})
    assert sets(matched) == sets(market) and "leading zeros" in matched.notes[0]


def test_an_id_that_could_be_either_is_an_error():
    with pytest.raises(cm.InputError, match="'7' could be '007' or '07'"):
        cm.Market(pd.DataFrame({"facility": [7]}), pd.DataFrame({"facility": ["07", "007"]}))
