"""Every metric from its definition, on dense arrays. All that it takes from a model is its `predict`.

A reference yields `(metric, place, before, after)`, where each side is a sum or a pair of sums to divide. A place is a
facility, a group as `(by, group)`, a diversion as `(source, target)`, or "" for the market.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

MARGIN = 0.4


class Segment:
    """One segment's last period. With `limits`, waits keep each facility within its own."""

    def __init__(self, demand, market, limits=None):
        self.demand, self.limits = demand, limits
        self.choices = choices = demand.choices(market)
        self.facilities = market.facilities
        self.ids, self.owners = market.facility_ids, market.systems
        self.observed = self.dense(choices.chosen)
        self.people = choices.weight
        self.km = self.dense(choices.values("distance"))
        self.area = choices.area
        self.areas = market.areas.iloc[choices.area]
        self.nothing = np.zeros(len(self.ids))
        if limits is not None:  # a facility can take at least its baseline's patients
            self.limits = np.maximum(limits, self.people @ self.freely(self.nothing)[0])

    def dense(self, by_pair):
        table = np.zeros((self.choices.n_rows, self.choices.n_facilities))
        table[self.choices.row, self.choices.facility] = by_pair
        return table

    def freely(self, shift, choices=None):
        """Probabilities and surplus, with no further waits."""
        found = self.demand.predict(choices or self.choices, shift)
        return self.dense(found.probability), found.surplus

    @functools.cache  # noqa: B019
    def _waits(self, shift):
        waits = self.nothing
        for _ in range(2000 if self.limits is not None else 0):
            volumes = self.people @ self.freely(np.array(shift) - waits)[0]
            earlier, waits = waits, np.maximum(waits + 0.6 * np.log(np.maximum(volumes, 1e-12) / self.limits), 0)
            if np.abs(waits - earlier).max() < 1e-9:
                return waits
        assert self.limits is None, "the waits did not converge"
        return waits

    def choose(self, shift):
        return self.freely(shift - self._waits(tuple(shift)))


@dataclass
class Case:
    """One segment under one scenario."""

    segment: Segment
    closed: tuple = ()
    parties: tuple = ()
    attraction: tuple = ()

    def __post_init__(self):
        s = self.segment
        self.shut = np.isin(s.ids, self.closed)
        self.shift = np.where(self.shut, -np.inf, 0.5 * np.isin(s.ids, self.attraction))
        (self.p0, self.u0), (self.p1, self.u1) = s.choose(s.nothing), s.choose(self.shift)
        self.merging = np.isin(s.owners, self.parties)
        self.owners = np.where(self.merging, "merged", s.owners)
        self.n = s.people

    @property
    def only_closes(self):
        """Whether the others' gains are then the displaced patients' own."""
        has_equilibrium = self.segment.demand.predict(self.segment.choices, self.shift).solution is not None
        return self.closed and not self.attraction and self.segment.limits is None and not has_equilibrium

    def places(self):
        """Each place's weights on the rows and facilities."""
        s = self.segment
        every = np.ones(self.p0.shape)
        yield "", every
        for value in (0, 1):
            yield ("centre", str(value)), every * (s.facilities["centre"] == value).to_numpy()
            yield ("north", str(value)), every * (s.areas["north"] == value).to_numpy()[:, None]

    def of_rows(self):
        return ((place, self.n * weights[:, 0]) for place, weights in self.places() if place[:1] != ("centre",))

    def over_admitted(self, name, before, after, mean=True):
        for place, weights in self.places():
            sides = [(self.n @ (weights * p * x)).sum() for p, x in ((self.p0, before), (self.p1, after))]
            bases = [(self.n @ (weights * p)).sum() for p in (self.p0, self.p1)]
            yield name, place, *(zip(sides, bases, strict=True) if mean else sides)


def volume(case):
    yield from case.over_admitted("volume", 1, 1, mean=False)
    old, new = case.n @ case.p0, case.n @ case.p1
    for j in np.flatnonzero(old > 0):
        yield "volume", case.segment.ids[j], old[j], new[j]
        yield "share", case.segment.ids[j], (old[j], old.sum()), (new[j], new.sum())


def mean_distance(case):
    return case.over_admitted("mean_distance", case.segment.km, case.segment.km)


def mean(case):
    rating = case.segment.facilities["rating"].to_numpy()
    return case.over_admitted("mean(rating)", rating, rating)


def beyond(case):
    return case.over_admitted("beyond(15)", case.segment.km > 15, case.segment.km > 15)


def adverse_outcomes(case):
    risk = 0.1 + 0.02 * case.segment.facilities["centre"].to_numpy() + 0.001 * case.segment.km
    return case.over_admitted("adverse_outcomes(risk)", risk, risk, mean=False)


def surplus(case):
    for place, people in case.of_rows():
        yield "surplus", place, 0.0, people @ np.where(np.isfinite(case.u1), case.u1 - case.u0, 0)


def displaced(case):
    if not case.closed:
        return
    for place, weights in case.places():
        yield "displaced", place, 0.0, (case.n @ (weights * case.p0))[case.shut].sum()
    if case.only_closes:
        gains, lost = (case.p1 - case.p0) * ~case.shut, case.p0 * case.shut
        admitted = gains.sum(1) / np.maximum(lost.sum(1), 1e-300)
        followed = case.n @ gains.sum(1)
        old, new = (case.n * admitted) @ (lost * case.segment.km).sum(1), case.n @ (gains * case.segment.km).sum(1)
        yield "displaced_distance", "", (old, followed), (new, followed)


def _by_system(p, owners):
    """For each row and facility, the probability of its system."""
    return p @ (owners[:, None] == owners)


def _is_corrected_for_sampling(case):
    """Squares of observed shares are, and the tests of `cells` hold that correction against the truth."""
    return case.segment.demand.observed_sample_sizes(case.segment.choices) is not None


def hhi(case):
    def of_areas(p, owners):
        admissions = pd.DataFrame(case.n[:, None] * p).groupby(case.segment.area).transform("sum").to_numpy()
        shares = admissions / np.maximum(admissions.sum(1, keepdims=True), 1e-300)
        return 1e4 * (shares * _by_system(shares, owners)).sum(1, keepdims=True)

    if _is_corrected_for_sampling(case):
        return ()
    return case.over_admitted("hhi", of_areas(case.p0, case.segment.owners), of_areas(case.p1, case.owners))


def loci(case):
    rivals = 1 - _by_system(case.p0, case.segment.owners), 1 - _by_system(case.p1, case.owners)
    return (row for row in case.over_admitted("loci", *rivals) if row[1] and not _is_corrected_for_sampling(case))


def _worth(case, shift, facilities):
    return case.segment.choose(shift)[1] - case.segment.choose(np.where(facilities, -np.inf, shift))[1]


def wtp(case, name="wtp", weight=1.0):
    if case.parties:
        s = case.segment
        apart = sum(_worth(case, s.nothing, s.owners == party) for party in case.parties)
        together = _worth(case, case.shift, case.merging)
        if np.isfinite(together).all():
            for place, people in case.of_rows():
                yield name, place, people @ (weight * apart), people @ (weight * together)


def weighted_wtp(case):
    return wtp(case, "weighted_wtp(1 + north)", 1 + case.segment.areas["north"].to_numpy())


def _diversion(case, party):
    """Facilities × facilities: the patients of each of a system's facilities who go to each other without it."""
    own = case.segment.owners == party
    gains = (case.segment.choose(np.where(own, -np.inf, 0.0))[0] - case.p0) * ~own
    part = case.p0 * own / np.maximum((case.p0 * own).sum(1, keepdims=True), 1e-300)
    return (case.n[:, None] * part).T @ gains


def _moves_only_the_displaced(case):
    s = case.segment
    return s.limits is None and s.demand.predict(s.choices, s.nothing).solution is None


def diversion(case):
    ids, volumes = case.segment.ids, case.n @ case.p0
    if case.only_closes and len(case.closed) == 1:
        for h in np.flatnonzero(~case.shut & (volumes > 0)):
            yield (
                "diversion",
                (case.closed[0], ids[h]),
                None,
                ((case.n @ case.p1 - volumes)[h], volumes[case.shut].sum()),
            )
    for party in case.parties if _moves_only_the_displaced(case) else ():
        flows, own = _diversion(case, party), case.segment.owners == party
        for k in np.flatnonzero(own & ~case.shut & (volumes > 0)):
            for h in np.flatnonzero(~own & (volumes > 0)):
                yield "diversion", (ids[k], ids[h]), None, (flows[k, h], volumes[k])


def _own_slopes(case, shift, relative):
    s, slopes = case.segment, []
    for j in range(len(s.ids)):
        up, down, width = s.choices.nudged("distance", relative, np.arange(len(s.ids)) == j)
        slopes.append(case.n @ (s.freely(shift, up)[0] - s.freely(shift, down)[0])[:, j] / width)
    return np.sum(slopes), case.n @ s.freely(shift)[0].sum(1)


def elasticity(case, name="elasticity(distance)", relative=True):
    if case.segment.limits is None and "distance" in case.segment.demand.variables():
        yield name, "", _own_slopes(case, case.segment.nothing, relative), _own_slopes(case, case.shift, relative)


def marginal_effect(case):
    return elasticity(case, "semi_elasticity(distance)", relative=False)


def guppi(case):
    if case.parties and not case.closed and _moves_only_the_displaced(case):
        owners, volumes = case.segment.owners, case.n @ case.p0
        recaptured = sum(_diversion(case, party)[:, case.merging & (owners != party)].sum() for party in case.parties)
        patients = volumes[case.merging].sum()
        yield "guppi", "", (0.0, patients), (100 * MARGIN * recaptured, patients)


def _index(admissions, owners):
    return 1e4 * ((pd.Series(admissions).groupby(owners).sum() / admissions.sum()) ** 2).sum()


def market_hhi(case):
    if not case.closed and not case.attraction and case.segment.limits is None:
        admissions = case.segment.observed[case.segment.areas["north"] == 1].sum(0)
        yield "market_hhi(north == 1)", "", _index(admissions, case.segment.owners), _index(admissions, case.owners)


def service_area(case):
    """The areas that send the parties most, up to 90% of their admissions."""
    if case.parties and not case.closed and not case.attraction and case.segment.limits is None:
        by_area = pd.DataFrame(case.segment.observed).groupby(case.segment.area).sum().to_numpy()
        sent = by_area[:, case.merging].sum(1)
        cutoff = max(count for count in sent if sent[sent >= count].sum() >= 0.9 * sent.sum())
        admissions = by_area[sent >= cutoff].sum(0)
        yield "service_area_hhi(90)", "", _index(admissions, case.segment.owners), _index(admissions, case.owners)


def prices(segments, owners, tau, shifts):
    """Each facility's price at a cost of 1 and an even bargaining weight, and its volume, over all the segments."""
    deals, volumes = [], 0
    for s, shift in zip(segments, shifts, strict=True):
        p, u = s.choose(shift)
        volumes = volumes + s.people @ p
        for own in (owners == name for name in np.unique(owners)):
            rest, left = s.choose(np.where(own, -np.inf, shift))
            part = s.people[:, None] * p * own / np.maximum((p * own).sum(1, keepdims=True), 1e-300)
            deals.append((part.T @ (u - left), part.T @ ((rest - p) * ~own)))
    worth, diverted = (sum(parts) / 2 for parts in zip(*deals, strict=True))
    sizes = np.where(volumes > 0, volumes, 1)
    return np.linalg.solve(np.diag(sizes) - diverted, tau * worth + sizes / 2), volumes


def calibrated(segments):
    """The money value of utility at which the market's margin is MARGIN. Prices are linear in it."""
    at_rest = [s.nothing for s in segments]
    (low, volumes), (high, _) = (prices(segments, segments[0].owners, tau, at_rest) for tau in (0, 1))
    return brentq(lambda tau: 1 - volumes.sum() / ((low + tau * (high - low)) @ volumes) - MARGIN, 1e-9, 1e3)


def parties_price_percent(cases):
    segments, first = [case.segment for case in cases], cases[0]
    tau = calibrated(segments)
    before, volumes = prices(segments, first.segment.owners, tau, [s.nothing for s in segments])
    after, _ = prices(segments, first.owners, tau, [case.shift for case in cases])
    weights = volumes * (first.merging & ~first.shut)
    return 100 * (after @ weights / (before @ weights) - 1)


def monopolist_test(case, under_bargaining=False):
    """With a margin of its own, each segment bargains alone."""
    s = case.segment
    if not case.parties and s.limits is None and _moves_only_the_displaced(case) and not under_bargaining:
        inside = (s.facilities["town"] == 1).to_numpy()
        tau = calibrated([s])
        before, volumes = prices([s], s.owners, tau, [s.nothing])
        after, _ = prices([s], np.where(inside, "monopolist", s.owners), tau, [s.nothing])
        rises = [
            after @ (volumes * own) / (before @ (volumes * own)) - 1
            for own in (s.owners == name for name in set(s.owners[inside]))
        ]
        yield "monopolist_test", "", 0.0, 100 * max(rises)


REQUESTS = {
    "mean": "mean(rating)",
    "beyond": "beyond(15)",
    "elasticity": "elasticity(distance)",
    "marginal_effect": "marginal_effect(distance)",
    "weighted_wtp": "weighted_wtp(1 + north)",
    "guppi": f"guppi({MARGIN})",
    "market_hhi": "market_hhi(north == 1)",
    "monopolist_test": f"monopolist_test(town == 1, {MARGIN})",
}
WITHOUT_A_TOTAL = ("market_hhi", "service_area", "monopolist_test")
