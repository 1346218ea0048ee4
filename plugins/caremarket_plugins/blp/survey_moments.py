"""The micro moments that a user states, and their sampling covariance.

A mean of f over n surveyed people has the variance var(f) / n, with var(f) taken from the model. Moments with the same
`among`, `periods`, `sample` and `observations` come from one survey, and are correlated. Other surveys are independent.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import caremarket as cm
from caremarket.numerics import Memo, check_rank
from caremarket_adapters.pyblp import Evaluation, MicroMoments, ShareModel
from caremarket_plugins.blp.specification import demand_at

if TYPE_CHECKING:
    from caremarket_plugins.blp.estimator import BLP, MicroMoment


class _Survey(NamedTuple):
    """The population that a survey sampled."""

    among: str | None
    periods: tuple[str, ...]
    sample: str


class _Base(NamedTuple):
    """The base variables: each moment's values, then each survey's indicator, for the pairs and the outside option."""

    inside: np.ndarray
    outside: np.ndarray


_BASE: Memo[_Base] = Memo()
_WHO = {"admitted": "", "everyone": ", over everyone", "outside": ", over those not admitted"}


def _survey(moment: MicroMoment) -> _Survey:
    return _Survey(moment.among, moment.periods, moment.sample)


def _name(moment: MicroMoment) -> str:
    """A moment's name in messages and tables."""
    among = f" among {moment.among}" if moment.among else ""
    periods = f" in {', '.join(moment.periods)}" if moment.periods else ""
    return f"{moment.mean}{among}{periods}{_WHO[moment.sample]}"


def _check_levels(moment: MicroMoment, market: cm.Market) -> None:
    """Raise an InputError if a moment adds nothing to the shares, or is undefined for part of its sample."""

    def levels(expression: str | None) -> set[str]:
        return {market.level(name) for name in cm.Formula.parse(f"I({expression or 0})").variables()}

    if levels(moment.mean) | levels(moment.among) <= {"facility"}:
        raise cm.InputError(
            f"micro_moments: the shares already fix the mean of {_name(moment)}, since it concerns facilities "
            "alone. Use a patient, area or pair variable."
        )
    of_outside = {"admitted": (), "everyone": (moment.among,), "outside": (moment.among, moment.mean)}
    for expression in of_outside[moment.sample]:
        if levels(expression) - {"row"}:
            raise cm.InputError(
                f"micro_moments: '{expression}' has no value for those who chose the outside option. With "
                f'sample = "{moment.sample}", write it in patient and area variables.'
            )


def _base(choices: cm.Choices, stated: tuple[MicroMoment, ...], surveys: list[_Survey]) -> _Base:
    market = choices.market
    inside = np.zeros((len(stated) + len(surveys), choices.size))
    outside = np.zeros((len(inside), choices.n_rows))
    for m, moment in enumerate(stated):
        if moment.sample == "outside":
            outside[m] = choices.by_row.values(moment.mean)
        else:
            inside[m] = choices.values(moment.mean)
    row_periods = market.areas["period"].to_numpy(object)[choices.area]
    for k, survey in enumerate(surveys, len(stated)):
        when = np.isin(row_periods, survey.periods or market.periods)
        if survey.sample != "outside":
            inside[k] = choices.spread(when) & (choices.values(survey.among or "1") != 0)
        if survey.sample != "admitted":
            outside[k] = when & (choices.by_row.values(survey.among or "1") != 0)
    return _Base(inside, outside)


def stated_moments(options: BLP, model: ShareModel) -> MicroMoments:
    """The option `micro_moments`, checked against the data."""
    stated = options.micro_moments
    surveys = list(dict.fromkeys(map(_survey, stated)))
    among = np.array([len(stated) + surveys.index(_survey(moment)) for moment in stated], dtype=int)
    for moment in stated:
        _check_levels(moment, model.choices.market)

    def base(choices: cm.Choices) -> _Base:
        return _BASE.get(choices, lambda: _base(choices, stated, surveys), stated)

    for m, moment in enumerate(stated):
        values = np.concatenate([part[m, part[among[m]] > 0] for part in base(model.choices)])
        if not len(values):
            raise cm.InputError(f"micro_moments: no admission counts for {_name(moment)}. Check among and periods.")
        if not values.min() < moment.value < values.max():
            raise cm.InputError(
                f"micro_moments: the mean of {_name(moment)} is given as {moment.value:g}, but its values run from "
                f"{values.min():g} to {values.max():g}. Check its units."
            )
    admitted_only = all(moment.sample == "admitted" for moment in stated)
    return MicroMoments(
        names=tuple(map(_name, stated)),
        base=lambda choices, pairs: base(choices).inside[:, pairs],
        first=np.arange(len(stated)),
        second=among,
        among=among,
        outside_base=None if admitted_only else lambda choices: base(choices).outside,
    )


def survey_covariance(options: BLP, model: ShareModel, moments: MicroMoments, point: Evaluation) -> np.ndarray:
    """The covariance of the surveys' means, under the model at a point."""
    choices = model.choices
    covariance = np.zeros((len(moments.names),) * 2)
    if not moments.names:
        return covariance
    patients = choices.spread(choices.weight) * demand_at(model, point.theta).predict(choices, point.delta).probability
    groups = [(moments.base(choices, slice(None)), patients)]
    if moments.outside_base is not None:
        groups.append((moments.outside_base(choices), choices.weight - choices.sum_rows(patients)))
    sizes = np.array([moment.observations for moment in options.micro_moments])
    for among, size in set(zip(moments.among, sizes, strict=True)):
        together = np.flatnonzero((moments.among == among) & (sizes == size))
        values = np.hstack([base[together][:, base[among] > 0] for base, _ in groups])
        people = np.concatenate([people[base[among] > 0] for base, people in groups])
        covariance[np.ix_(together, together)] = np.cov(values, aweights=np.maximum(people, 0), ddof=0) / size
    check_rank(covariance, moments.names)
    return covariance
