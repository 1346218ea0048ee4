"""A map of where a scenario moves patients, drawn from coordinates alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from caremarket.report.figures import BACKING, WIDTH
from caremarket.report.words import number, shorten


def flow_map(sites: pd.DataFrame, areas: pd.DataFrame) -> Figure:
    """`sites` has `lat`, `lon`, `name`, `change` and `closed`. The view is of the facilities that matter."""
    size = sites["change"].abs().fillna(0)
    centre = sites.loc[size.idxmax()]

    def km(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        east = ((table["lon"] - centre["lon"] + 180) % 360 - 180) * 111.2 * np.cos(np.radians(centre["lat"]))
        return east, (table["lat"] - centre["lat"]) * 111.2

    x, y = km(sites)
    matter = size >= 0.015 * size.max()
    half = 1.2 * max(np.ptp(x[matter]) / 2, 0.8 * np.ptp(y[matter]), 8.0)
    middle = (x[matter].min() + x[matter].max()) / 2, (y[matter].min() + y[matter].max()) / 2
    figure = Figure((WIDTH, WIDTH / 1.6 + 1.1), layout="constrained")
    axes = figure.subplots()
    axes.set(
        xlim=(middle[0] - half, middle[0] + half),
        ylim=(middle[1] - half / 1.6, middle[1] + half / 1.6),
        aspect="equal",
        xticks=[],
        yticks=[],
    )
    axes.spines[:].set(visible=True, color="#cccccc")
    if "lat" in areas:
        axes.plot(
            *km(areas),
            ".",
            color="#cfd3d8",
            markersize=2.5,
            zorder=0,
            rasterized=len(areas) > 2000,
            label="patients' areas",
        )
    gains = sites["change"] > 0
    if sites["closed"].sum() == 1:
        source = sites.index[sites["closed"]][0]
        for target in size[gains & matter].nlargest(15).index:
            width = 0.4 + 6 * size[target] / size[gains].max()
            axes.plot(x[[source, target]], y[[source, target]], color="#0072B2", alpha=0.3, linewidth=width, zorder=1)
    area = (8 + 420 * size / size.max()) * min(1, 120 / matter.sum())
    groups = {
        "gains patients": (gains, "#0072B2", "o"),
        "loses patients": (~gains & ~sites["closed"] & (size > 0), "#D55E00", "v"),
    }
    groups |= {
        "closed": (sites["closed"], "#222222", "X"),
        "no change shown": ((size == 0) & ~sites["closed"], "#888888", "s"),
    }
    for label, (mask, colour, marker) in groups.items():
        if mask.any():
            axes.scatter(
                x[mask],
                y[mask],
                area[mask].clip(upper=140 if label == "closed" else None),
                color=colour,
                marker=marker,
                alpha=0.75,
                linewidths=0.5,
                edgecolors="white",
            )
            axes.plot([], [], marker, color=colour, label=label)
    _label_sites(
        figure,
        axes,
        pd.DataFrame({"x": x, "y": y, "name": sites["name"], "change": sites["change"]}).loc[
            size[matter].nlargest(8).index
        ],
        half,
    )
    bar = float(f"{half / 4:.0e}")
    left, low = middle[0] - 0.95 * half, middle[1] - 0.58 * half
    axes.plot([left, left + bar], [low, low], color="#222222")
    axes.text(left, low + 0.015 * half, f"{bar:g} km", fontsize=8)
    figure.legend(loc="outside upper right", ncols=5, handletextpad=0.1)
    return figure


def _label_sites(figure: Figure, axes: Any, sites: pd.DataFrame, half: float) -> None:
    """Numbers at the sites, and a key below. Sites too close to tell apart share a label."""
    spots: list[tuple[float, float, list[str]]] = []
    for k, row in enumerate(sites.itertuples(), 1):
        near = next((spot for spot in spots if np.hypot(spot[0] - row.x, spot[1] - row.y) < 0.07 * half), None)
        if near is None:
            spots.append(near := (row.x, row.y, []))
        near[2].append(str(k))
    for x, y, labels in spots:
        axes.annotate(
            ", ".join(labels), (x, y), (8, 7), textcoords="offset points", fontsize=9, weight="bold", bbox=BACKING
        )
    key = [
        f"{k}  {shorten(row.name, 48)}: {number(row.change, sign=True)}" for k, row in enumerate(sites.itertuples(), 1)
    ]
    blanks = [Line2D([], [], linestyle="")] * len(key)
    figure.legend(blanks, key, loc="outside lower left", ncols=2, handlelength=0, handletextpad=0, fontsize=8.5)
