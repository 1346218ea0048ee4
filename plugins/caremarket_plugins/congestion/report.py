"""The report's figure of observed against predicted equilibrium shares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import caremarket as cm

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_TEXT = (
    "Each point is a facility. Its predicted share is the equilibrium that distance, its characteristics and "
    "congestion alone would give, without the residual that makes the model fit exactly. Points near the dashed line "
    "mean that the model explains the observed shares. The bars are 95% intervals for the prediction, and not for "
    "the observed share."
)


def equilibrium_shares_section(results: cm.Results) -> cm.Section | None:
    """A figure for each model and segment that has equilibrium shares."""
    blocks: list[Any] = []
    for name, fit in results.fits.items():
        for part in fit.segments.values() or [fit]:
            if "equilibrium_shares" not in part.tables:
                continue
            label = f"{name}, {part.segment}" if part.segment else name
            correlation = part.diagnostics["share_correlation"]
            caption = f"{label}: observed and predicted shares have a correlation of {correlation:.2f}."
            blocks.append((caption, _figure(part.tables["equilibrium_shares"])))
    if not blocks:
        return None
    return cm.Section("Observed and predicted shares under congestion", [_TEXT, *blocks])


def _figure(table: pd.DataFrame) -> Figure:
    from matplotlib.figure import Figure

    # A facility whose count is suppressed is left out, since its point would reveal that count.
    shown = table[[cm.patient_count(count)[0].isdigit() for count in table["observed_patients"]]]
    observed, predicted, lower, upper = (
        100 * shown[["observed_share", "predicted_share", "lower", "upper"]].to_numpy().T
    )
    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1)
    axes.vlines(observed, lower, upper, alpha=0.4, linewidth=1)
    axes.plot(observed, predicted, "o", markersize=4)
    axes.set(
        xlabel="Observed share (%)", ylabel="Predicted share, without residuals (%)", xlim=(0, None), ylim=(0, None)
    )
    return figure
