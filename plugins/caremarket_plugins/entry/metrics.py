"""The market-wide metrics of the two Responses: expected entrants, and hospitals' mean quality."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import caremarket as cm


def entry_metrics(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """The expected number of entrants, with notes on how to read the scenario."""
    yield cm.Measure.total("entrants", _expected_entrants(contrast.before), _expected_entrants(contrast.after))
    contrast.notes.append(
        "Entrants and volumes are expectations over entry, so they include candidates that did not enter."
    )
    if contrast.mergers:
        contrast.notes.append("Each candidate decides on entry independently, whoever owns it.")


def investment_metrics(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """The metrics of entry, and the mean quality over hospitals' patients."""
    yield from entry_metrics(contrast)
    before, after = contrast.before, contrast.after
    quality = cm.Measure.total("quality", _total_quality(before), _total_quality(after))
    yield quality.per(cm.Measure.total("quality", _hospital_patients(before), _hospital_patients(after)))


def _expected_entrants(state: cm.State) -> float:
    assert state.equilibrium is not None
    return np.nansum(state.equilibrium.values["entry_probability"])


def _quality(state: cm.State) -> np.ndarray:
    """Each hospital's quality; NaN at the candidates."""
    assert state.equilibrium is not None
    return state.equilibrium.values["quality"]


def _total_quality(state: cm.State) -> float:
    return np.nansum(_quality(state) * state.volumes)


def _hospital_patients(state: cm.State) -> float:
    return state.volumes[~np.isnan(_quality(state))].sum()
