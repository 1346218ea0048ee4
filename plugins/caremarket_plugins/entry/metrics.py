"""The market-wide metrics of the two Responses: expected entrants, and hospitals' mean quality."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import caremarket as cm


def entry_metrics(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """The expected number of entrants, with notes on how to read the scenario."""
    yield cm.Measure.total("entrants", _expected_entrants(contrast.before), _expected_entrants(contrast.after))
    contrast.notes.append("Volumes are expectations over entry, so they include candidates that did not enter.")
    if contrast.mergers:
        contrast.notes.append("Each candidate decides on entry independently, whoever owns it.")


def investment_metrics(contrast: cm.Contrast) -> Iterator[cm.Measure]:
    """The metrics of entry, and the mean quality over hospitals' patients."""
    yield from entry_metrics(contrast)
    yield cm.Measure.total("quality", _mean_quality(contrast.before), _mean_quality(contrast.after))


def _expected_entrants(state: cm.State) -> float:
    assert state.equilibrium is not None
    return np.nansum(state.equilibrium.values["entry_probability"])


def _mean_quality(state: cm.State) -> float:
    assert state.equilibrium is not None
    quality = state.equilibrium.values["quality"]  # NaN at the candidates
    patients = state.volumes[~np.isnan(quality)].sum()
    if not patients:
        return np.nan
    return np.nansum(quality * state.volumes) / patients
