"""The report's picture of the criterion that chose potential demand."""

from __future__ import annotations

from typing import Any

import caremarket as cm


def potential_demand_section(results: Any) -> cm.Section | None:
    from matplotlib.figure import Figure

    blocks: list[Any] = []
    for name, fit in results.fits.items():
        for part in fit.parts():
            if "potential_demand" in part.tables:
                curve, figure = part.tables["potential_demand"], Figure(figsize=(6, 3), layout="constrained")
                axes = figure.subplots()
                axes.loglog(curve["theta"], curve["criterion"])
                axes.axvline(part.diagnostics["theta"], color="grey", linestyle="--")
                axes.set(xlabel="theta", ylabel="Gap between the two fits")
                label = f"{name}, {part.segment}" if part.segment else name
                blocks.append((f"{label}: the dashed line is the chosen theta.", figure))
    text = (
        "Potential demand is theta times an area's population, plus 1 - theta times its highest admissions. The chosen "
        "theta brings the fits with and without area effects closest. A flat curve means that the data say little."
    )
    return cm.Section("Potential demand", [text, *blocks]) if blocks else None
