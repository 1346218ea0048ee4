"""Caveats on the numbers that leave out the patients who lose their admission.

A mean over the admitted looks better when the worst off drop out of it, and a loss with no finite size cannot be added
to the others.
"""

from __future__ import annotations

import numpy as np

from caremarket.counterfactual.caveat import Caveat
from caremarket.counterfactual.metrics.sums import Flag
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.disclosure import patient_count

_ROUNDING = 1e-7
_FEWEST_WORTH_A_NOTE = 0.5  # patients


def stranded_caveat(patients: float) -> Caveat:
    """For a sum or a mean over the admitted."""
    return Caveat(
        f"{patient_count(patients)} patients are left with no facility. Travel distances, means and outcomes leave "
        "them out, and so may look better than they are.",
        _stranded=patients,
    )


def unbounded_loss_caveat(patients: float, are_stranded: bool = True) -> Caveat:
    """For consumer surplus."""
    fate = "are left with no facility" if are_stranded else "may not be admitted for lack of room"
    return Caveat(
        f"{patient_count(patients)} patients {fate}. Their loss of consumer surplus has no finite size and is left "
        "out, so the true loss is larger.",
        bound="at most",
        _stranded=patients,
    )


def no_longer_admitted(contrasts: Contrasts, among_the_same_people: bool = False) -> tuple[Flag, ...]:
    """The caveat on a sum or a mean over the admitted, if fewer are.

    A number that follows the same people needs it only where the others have no option left.
    """
    if contrasts.setting.is_draw:
        return ()
    before, after = contrasts.before, contrasts.after
    fall = before.admitted[0] - after.admitted[0]
    rows = fall > _ROUNDING
    if not rows.any():
        return ()
    if not before.demand.outside and not before.demand.admissions_vary:
        return (Flag(stranded_caveat(after.choices.weight[rows] @ fall[rows]), rows),)
    lost = after.choices.weight @ fall
    if among_the_same_people or lost < _FEWEST_WORTH_A_NOTE:
        return ()
    text = (
        f"On balance, {patient_count(lost)} patients lose their admission. Travel distances, means and outcomes are of "
        "the "
        "admitted, so part of their change comes from who drops out."
    )
    return (Flag(Caveat(text, is_warning=False), rows),)


def unbounded_loss(contrasts: Contrasts) -> tuple[Flag, ...]:
    """The caveat on consumer surplus, if some patients' has fallen to −∞."""
    if contrasts.setting.is_draw:
        return ()
    before, after = contrasts.before, contrasts.after
    rows = np.isfinite(before.surplus[0]) & ~np.isfinite(after.surplus[0])
    patients = after.choices.weight[rows].sum()
    if not patients:
        return ()
    are_stranded = bool((after.admitted[0][rows] < _ROUNDING).all())
    return (Flag(unbounded_loss_caveat(patients, are_stranded), rows),)
