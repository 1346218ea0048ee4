"""The report's picture of observed against predicted equilibrium shares."""

from __future__ import annotations

from typing import Any

import caremarket as cm

_TEXT = (
    "Each point is a facility. Its predicted share is the equilibrium that distance, its traits and congestion alone "
    "would give, without the residual that makes the model fit exactly. Points near the dashed line mean that the "
    "model explains who is busy. The bars are 95% intervals for the prediction, and not for the observed share."
)


def shares_section(results: Any) -> cm.Section | None:
    blocks: list[Any] = []
    for name, fit in results.fits.items():
        for part in fit.parts():
            if "equilibrium_shares" in part.tables:
                label = f"{name}, {part.segment}" if part.segment else name
                correlation = part.diagnostics["share_correlation"]
                caption = f"{label}: observed and predicted shares have a correlation of {correlation:.2f}."
                blocks.append((caption, _figure(part.tables["equilibrium_shares"])))
    return cm.Section("Observed and predicted shares under congestion", [_TEXT, *blocks]) if blocks else None


def _figure(table: Any) -> Any:
    from matplotlib.figure import Figure

    # A point would give back a count that the study masks.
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
