"""The keys of a table that settle what a file does not say about itself."""

import pandas as pd
import pytest

import caremarket as cm

FLOWS = pd.DataFrame({"area": ["a", "a", "b", "b"], "facility": ["H1", "H2", "H1", "H2"], "count": [5, 7, 11, 13]})


def admissions(market):
    patients = market.patients
    return patients.groupby("period", observed=True)["count"].sum().to_dict()


def test_delimiter(tmp_path):
    path = tmp_path / "flows.csv"
    FLOWS.to_csv(path, sep="~", index=False)
    with pytest.raises(cm.InputError):
        cm.Market(path)
    assert list(cm.Market(cm.Table(path, delimiter="~")).volumes) == [16, 20]


def test_header_row(tmp_path):
    """The file starts with a table of totals that has the same header."""
    path = tmp_path / "flows.csv"
    path.write_text("area,facility,count\nall,H1,16\nall,H2,20\n" + FLOWS.to_csv(index=False))
    assert list(cm.Market(cm.Table(path, header_row=4)).volumes) == [16, 20]
    with pytest.raises(cm.InputError, match="Correct `header_row`"):
        cm.Market(cm.Table(path, header_row=40))


@pytest.mark.parametrize(
    ("date_format", "expected"),
    [("%d/%m/%Y", {"2019-03": 12, "2019-07": 24}), ("%m/%d/%Y", {"2019-02": 16, "2019-04": 20})],
)
def test_date_format(date_format, expected):
    flows = FLOWS.assign(period=["02/03/2019", "04/03/2019", "02/07/2019", "04/07/2019"])
    with pytest.raises(cm.InputError, match="day or its month first"):
        cm.Market(cm.Table(flows, period_unit="month"))
    assert admissions(cm.Market(cm.Table(flows, period_unit="month", date_format=date_format))) == expected


def test_a_date_that_is_not_in_the_date_format():
    with pytest.raises(cm.InputError, match="'2019-03-02' is not in the date_format"):
        cm.Market(cm.Table(FLOWS.assign(period="2019-03-02"), date_format="%d/%m/%Y"))


def test_period_order():
    flows = FLOWS.assign(period=["before", "before", "after", "after"])
    with pytest.warns(UserWarning, match="the last period is before"):
        cm.Market(flows)
    market = cm.Market(cm.Table(flows, period_order=["before", "after"]))
    assert market.periods == ("before", "after")
    assert market.period().volumes.sum() == 24
    with pytest.raises(cm.InputError, match="period_order lacks after"):
        cm.Market(cm.Table(flows, period_order=["before"]))


def test_facility_area():
    """H1 has no coordinates, and takes its town's. A degree of latitude is 111.2 km."""
    areas = pd.DataFrame({"area": ["a", "b"], "lat": [36.0, 37.0], "lon": [-86.0, -86.0]})
    hospitals = pd.DataFrame({"facility": ["H1", "H2"], "town": "b", "lat": [None, 36.5], "lon": [None, -86.0]})
    market = cm.Market(FLOWS, cm.Table(hospitals, facility_area="town"), areas)
    assert market.choices().values("distance") == pytest.approx([111.2, 55.6, 0, 55.6], abs=0.05)
    assert any("placed at the centre of their 'town'" in note for note in market.notes)
