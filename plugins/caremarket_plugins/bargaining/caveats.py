"""What a negotiated price rests on. Each caveat describes all the segments that bargain together."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

import caremarket as cm
from caremarket_plugins.bargaining.disagreement import CAPTIVE_SHARE, can_exclude_by_insurer
from caremarket_plugins.bargaining.equilibrium import Negotiations, Settlement
from caremarket_plugins.bargaining.nash import EVEN_WEIGHT, Bargain, BySegment

_WORTH_A_WARNING = 0.01  # of willingness to pay; captive patients who hold less are mentioned in a note

_LEAVERS_COST_NOTHING = cm.Caveat(
    "Patients who would go to none of the hospitals in the data are assumed to cost the insurer nothing, so less "
    "choice can even lower prices. If they are treated elsewhere, use a demand model in which all patients are "
    "admitted."
)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _has_leavers(demand: cm.Demand) -> bool:
    """Whether some patients leave the market when they lose a system."""
    return demand.outside or demand.admissions_vary


def assumptions(margin: float, weight: float, is_estimated: bool = False) -> cm.Caveat:
    """The margin and the bargaining weight, in plain words."""
    power = f"that hospitals get {_percent(weight)} of the gains from a contract"
    if is_estimated:
        power += ", as estimated from their costs"
    elif weight == EVEN_WEIGHT:
        power = "equal bargaining power between insurers and hospitals"
    return cm.Caveat(f"Prices assume a margin of {_percent(margin)} and {power}.", is_warning=False)


def contract_names(negotiations: Negotiations, selected: BySegment) -> str:
    """The selected contracts, listed for a message. A facility stands for its contracts if all are selected."""
    names = []
    for negotiation, marked in zip(negotiations.segments, selected, strict=True):
        is_whole = (marked | (negotiation.stakes.volume == 0)).all(axis=0)
        for insurer, facility in np.argwhere(marked):
            name = negotiation.market.facility_ids[facility]
            names.append(name if is_whole[facility] else f"{name} with {negotiation.insurers[insurer]}")
    return cm.listing(list(dict.fromkeys(names))) if names else ""


def _captives_part(bargain: Bargain, facilities: Sequence[np.ndarray] | None = None) -> float:
    """Captive patients' share of the willingness to pay for the facilities in each segment's mask, or for all."""
    capped = whole = 0.0
    for position, stakes in enumerate(bargain.stakes):
        among = slice(None) if facilities is None else facilities[position]
        capped += stakes.captives_wtp[among].sum()
        whole += stakes.wtp[:, among].sum()
    return capped / whole if capped else 0.0


def captives(
    before: Bargain, after: Bargain, parties: Sequence[np.ndarray] | None = None, owner: str = "the merged one"
) -> Iterator[cm.Caveat]:
    """The cap on captive patients' willingness to pay, if there are any.

    `parties` has each segment's mask of the facilities of the `owner`.

    If the scenario makes them captive, a higher cap would only add to the rise. At baseline the cap also sets τ.
    """
    count = max(sum(stakes.captives.sum() for stakes in side.stakes) for side in (before, after))
    if not count:
        return
    text = f"{cm.patient_count(count)} patients have no option beyond one system"
    if parties is not None:
        own = sum(stakes.captives[mask].sum() for stakes, mask in zip(after.stakes, parties, strict=True))
        text += f", and for {cm.patient_count(own)} of them it is {owner}" if own else ""
    text += (
        f". Their willingness to pay is capped as if its share were {_percent(CAPTIVE_SHARE)}, and without a contract "
        "they are assumed to be treated elsewhere at the same price."
    )
    at_baseline = _captives_part(before)
    if max(at_baseline, _captives_part(after), _captives_part(after, parties)) < _WORTH_A_WARNING:
        yield cm.Caveat(f"{text} They account for under {_WORTH_A_WARNING:.0%} of it.", is_warning=False)
        return
    text += " Prices depend on these assumptions. Widen the choice sets, or add the hospitals that the data lack."
    yield cm.Caveat(text, bound=None if at_baseline else "at least")


def of_the_model(settlement: Settlement) -> Iterator[cm.Caveat]:
    """Where the model fits a market badly, other than for its captive patients."""
    negotiations, cost = settlement.negotiations, settlement.calibration.cost
    negative = [(own < 0) & (volume > 0) for own, volume in zip(cost, negotiations.volume, strict=True)]
    if names := contract_names(negotiations, negative):
        remedy = "Check those prices, or lower the margin."
        if len(cost) > 1:
            remedy += " If some segments are much dearer than others, give each admission a case weight."
        yield cm.Caveat(
            f"The model implies a negative cost for {names}, which is impossible: the observed price is below the "
            f"markup that its bargaining position implies. {remedy}"
        )

    revenue = negotiations.by_deal(negotiations.billed(settlement.price))
    at_a_loss = revenue < negotiations.by_deal(negotiations.billed(cost))
    losing = [at_a_loss[deals] & (q > 0) for deals, q in zip(negotiations.deals, negotiations.volume, strict=True)]
    if names := contract_names(negotiations, losing):
        yield cm.Caveat(
            f"The gains from trade are negative for {names}, so no contract would be signed. The model keeps it in "
            "the network nonetheless."
        )

    segments = negotiations.segments
    if any(_has_leavers(one.state.demand) for one in segments):
        yield _LEAVERS_COST_NOTHING
    if not all(can_exclude_by_insurer(one.state.demand, one.contracts.cases) for one in segments):
        yield cm.Caveat(
            "The demand model pools the insurers' patients, so a failed negotiation congests the other facilities "
            "as if all insurers had dropped the system. This overstates the system's bargaining leverage. List "
            "[pairs] by insurer."
        )
    if settlement.absent:
        yield cm.Caveat(
            "The model was fitted to one negotiation over all segments, but these prices are negotiated without "
            f"{cm.listing(settlement.absent)}, and calibrated to the same margin."
        )
