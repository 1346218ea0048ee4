"""What several test modules share."""

import html
import re

import numpy as np

import caremarket as cm
from caremarket.testing import simulate_market
from caremarket.testing.simulation import kilometres

TABLES = """
[patients]
path = "patients.csv"
[facilities]
path = "facilities.csv"
[areas]
path = "areas.csv"
"""
LOGIT = """
[models.choice]
estimator = "logit"
utility = "distance + quality"
"""
CLOSURE = """
[scenarios.closure]
changes = [{ close = ["H01"] }]
"""


def write_study(folder, body=LOGIT, head="draws = 10", simulation=None):
    for name, table in (simulation or simulate_market()).tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "study.toml").write_text(head + TABLES + body, encoding="utf-8")
    return folder / "study.toml"


def estimates(fit, column="estimate"):
    return fit.tidy().set_index("term")[column]


def metric(effect, name, column="change"):
    """A metric by facility; "" is the whole market."""
    table = effect.tidy()
    return table[table["metric"] == name].set_index("facility")[column]


def report_text(folder, fits, effect):
    """The words of the report on one scenario."""
    cm.write_report(folder / "report.html", fits, {"scenario": effect})
    page = (folder / "report.html").read_text(encoding="utf-8")
    page = re.sub(r"<(style|script).*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def dense_logit(simulation, distance, quality):
    """Areas by facilities, with each area's patients."""
    km = kilometres(simulation.areas, simulation.facilities)
    weight = np.exp(distance * km + quality * simulation.facilities["quality"].to_numpy())
    patients = simulation.patients.groupby("area")["count"].sum().reindex(simulation.areas["area"], fill_value=0)
    return weight / weight.sum(axis=1, keepdims=True), patients.to_numpy(float), km


def sets(market):
    """The pairs of an area and a facility in the choice sets."""
    choices = market.choices()
    areas = market.areas["area"].to_numpy()[choices.area]
    return set(zip(choices.spread(areas), market.facility_ids[choices.facility], strict=True))
