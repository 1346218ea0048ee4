"""The micro moments that a user states, and their sampling covariance.

A mean of f over n surveyed admissions has the variance var(f) / n, with var(f) taken from the model. Moments with the
same `among`, `periods` and `observations` come from one survey, and are correlated. Other surveys are independent.
"""

from __future__ import annotations

import numpy as np

import caremarket as cm
from caremarket.numerics import check_rank
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel
from caremarket_plugins.blp import BLP, MicroMoment
from caremarket_plugins.blp.specification import demand_at


def _name(moment: MicroMoment) -> str:
    among, periods = moment.among, ", ".join(moment.periods)
    return f"{moment.mean}{f' among {among}' if among else ''}{f' in {periods}' if periods else ''}"


def stated_moments(options: BLP, model: ShareModel) -> MicroMoments:
    """The base has each moment's values, and then each survey's indicator."""
    market, stated = model.choices.market, options.micro_moments
    surveys = list(dict.fromkeys((moment.among, moment.periods) for moment in stated))
    for moment in stated:
        read = cm.Formula.parse(f"I({moment.mean}) + I({moment.among or 0})").variables()
        if all(market.level(name) == "facility" for name in read):
            raise cm.InputError(
                f"micro_moments: the shares already fix the mean of {_name(moment)}, since it concerns facilities "
                "alone. Use a patient, area or pair variable."
            )

    def columns(choices: cm.Choices) -> np.ndarray:
        key = ("stated moments", stated)
        if key not in choices.cache:
            found = [choices.values(moment.mean) for moment in stated]
            for among, periods in surveys:
                when = np.isin(market.facility_periods, periods or market.periods)[choices.facility]
                found.append(when & (choices.values(among) != 0) if among else when)
            choices.cache[key] = np.array(found, dtype=float).reshape(len(found), choices.size)
        return choices.cache[key]

    survey = np.array([len(stated) + surveys.index((moment.among, moment.periods)) for moment in stated], dtype=int)
    base = columns(model.choices)
    for moment, values, surveyed in zip(stated, base, base[survey] > 0, strict=False):
        if not surveyed.any():
            raise cm.InputError(f"micro_moments: no admission counts for {_name(moment)}. Check among and periods.")
        low, high = values[surveyed].min(), values[surveyed].max()
        if not low < moment.value < high:
            raise cm.InputError(
                f"micro_moments: the mean of {_name(moment)} is given as {moment.value:g}, but its values run from "
                f"{low:g} to {high:g}. Check its units."
            )
    names = tuple(map(_name, stated))
    return MicroMoments(names, lambda choices, pairs: columns(choices)[:, pairs], np.arange(len(names)), survey, survey)


def survey_covariance(options: BLP, model: ShareModel, moments: MicroMoments, point: Evaluation) -> np.ndarray:
    if not moments.names:
        return np.empty((0, 0))
    choices, sizes = model.choices, np.array([moment.observations for moment in options.micro_moments])
    patients = choices.spread(choices.weight) * demand_at(model, point.theta).predict(choices, point.delta).probability
    base = moments.base(choices, slice(None))
    shares = base[moments.among] * patients
    centred = (base[moments.first] - point.moments[:, None]) * np.sqrt(shares / shares.sum(axis=1)[:, None])
    together = (moments.among[:, None] == moments.among) & (sizes[:, None] == sizes)
    covariance = together * (centred @ centred.T) / sizes
    check_rank(covariance, moments.names)
    return covariance
