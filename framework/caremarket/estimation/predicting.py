"""`Fit.predict`: where given patients would go, and their risk there."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from caremarket.components.own_data import require_own_data
from caremarket.errors import CannotAnswer, InputError, listing
from caremarket.market.accessors import data_of
from caremarket.market.choices import Choices
from caremarket.market.editing import with_patients
from caremarket.market.market import Market
from caremarket.numerics import ragged
from caremarket.options import as_id

if TYPE_CHECKING:
    from caremarket.estimation.fit import Fit

_WHERE = ("segment", "period")


def predict(fit: Fit, patients: pd.DataFrame, market: Market) -> pd.DataFrame:
    """A row for each patient and facility in reach, indexed by the patient's position and the facility."""
    if not len(patients):
        raise InputError("The table of patients has no rows. Add one.")
    first = next(iter(market.segments))
    canonical = market.segments[first].canonical
    patients = patients.rename(columns=lambda name: canonical(str(name))).reset_index(drop=True)
    places = patients.reindex(columns=_WHERE).map(lambda label: "" if pd.isna(label) else as_id(label))
    answers = []
    for (segment, period), rows in patients.groupby([places["segment"], places["period"]], sort=False):
        segment = segment or (first if len(market.segments) == 1 else None)
        if segment not in market.segments:
            raise InputError(f"Give the Patient one of the segments {listing(market.segments)}.")
        own = fit.for_segment(segment)
        part = own.prepare(market.segments[segment].period(period or None))
        answers.append(_in_one_market(own, rows.drop(columns=list(_WHERE), errors="ignore"), part))
    return pd.concat(answers).sort_index(level=0, sort_remaining=False, kind="stable")


def _in_one_market(fit: Fit, patients: pd.DataFrame, market: Market) -> pd.DataFrame:
    market = with_patients(market, patients)
    columns = {}
    demand = fit.demand or (fit.response.demand if fit.response else None)
    if demand is not None:
        require_own_data(demand, market)
        choices = demand.choices(market)
        probability = demand.predict(choices, np.zeros(choices.n_facilities)).probability
        columns["probability"] = _of_the_added(choices, probability, patients.index)
    if fit.quality is not None:
        choices = market.choices(fit.quality.variables())
        columns["risk"] = _of_the_added(choices, fit.quality.risk(choices), patients.index)
    if not columns:
        raise CannotAnswer(f"The model '{fit.name}' offers neither a Demand nor a Quality.")
    return pd.DataFrame(columns)


def _of_the_added(choices: Choices, by_pair: np.ndarray, positions: pd.Index) -> pd.Series:
    admitted = np.flatnonzero(data_of(choices.market).chosen >= 0)  # a Demand's own market size adds rows after these
    rows = choices.members[admitted[-len(positions) :]]
    sizes = np.diff(choices.offsets)[rows]
    pairs = ragged.spans(choices.offsets[rows], sizes)
    keys = [np.repeat(positions, sizes), choices.market.facility_ids[choices.facility[pairs]]]
    return pd.Series(by_pair[pairs], pd.MultiIndex.from_arrays(keys, names=["patient", "facility"]))
