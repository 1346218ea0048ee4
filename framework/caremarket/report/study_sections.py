"""Sections about the study itself: its sample, its models and its record."""

from __future__ import annotations

import hashlib
import platform
from importlib.metadata import version
from typing import Any

import pandas as pd

from caremarket.estimation.fit import Fit
from caremarket.market.accessors import data_warnings
from caremarket.quantity import fit_quantity
from caremarket.registry import registry
from caremarket.report.blocks import Caution, Code, Fold, Heading, Note, by_model, plain
from caremarket.report.section import Section
from caremarket.report.view import View, views
from caremarket.report.words import label_of, number, percent
from caremarket.study.results import Results, sample_table
from caremarket.study.spec import TABLES
from caremarket.tables.sources import expand

_MOST_OWN_ROWS = 30
_LIBRARIES = ("caremarket", "numpy", "scipy", "pandas", "numba", "linearmodels", "pyblp", "pymc")


def sample(results: Results) -> Section:
    table, mask = sample_table(results.market), results.mask
    recorded = table[~table["group"].str.startswith("chose")].groupby("segment")["observed_patients"].sum()
    shares = (table["observed_patients"] / table["segment"].map(recorded)).mask(table["group"].str.startswith("chose"))
    # Beside the other rows' numbers, a percentage would reveal a small one.
    has_small = pd.Series(mask.is_small(table["observed_patients"])).groupby(table["segment"]).transform("any")
    shown = pd.DataFrame(
        {
            "Segment": table["segment"],
            "Patients": table["group"].str.capitalize(),
            "Number": table["observed_patients"].map(mask.count),
            "Of the records": shares.mask(has_small).map(percent),
            "Ids concerned": table["examples"],
        }
    )
    parts, rules = results.market.segments.values(), results.study.choice_set
    facilities = len({facility for part in parts for facility in part.facility_ids[part.is_open]})
    areas, periods = (
        len(set(results.market.areas["area"]) - {""}),
        list(dict.fromkeys(p for part in parts for p in part.periods)),
    )
    limits = {
        f"with at least {rules.min_volume or 0:g} admissions": rules.min_volume,
        "listed in the pairs table": rules.listed,
        "that their area used": rules.observed,
        f"where {rules.available}": rules.available,
        f"within {rules.radius_km or 0:g} km": rules.radius_km,
        f"among the nearest {rules.nearest}": rules.nearest,
    }
    text = f"The market has {facilities:,} facilities" + (f" and {areas:,} areas" if areas else "")
    text += f", in {len(periods)} periods from {periods[0]} to {periods[-1]}." if len(periods) > 1 else "."
    narrowed = ", ".join(rule for rule, used in limits.items() if used)
    text += f" Patients choose among the active facilities {narrowed}".rstrip() + "."
    warnings = data_warnings(results.market)
    notes = [Caution(note) if note in warnings else Note(note) for note in results.market.notes]
    if mask.threshold:
        notes.append(
            Note(f"Observed counts under {mask.threshold:g}, and the figures that would reveal them, are masked.")
        )
    statistics = [
        (view.titled("The variables that the models read"), plain(rows, view.name))
        for view in views(results)
        if len(rows := view.table("descriptives"))
    ]
    return Section("Sample", [text, shown.loc[:, (shown != "").any()], *notes, *statistics], 48)


def _status(fit: Fit | None) -> str:
    if fit is None:
        return "failed"
    if not fit.converged:
        return "not converged"
    return "converged, with warnings" if fit.messages() else "converged"


def _estimators(results: Results) -> dict[str, str]:
    """Each model's estimator. A loaded fit has no options of a study, but knows its own."""
    fitted = {name: fit.profile.estimator for name, fit in results.fits.items() if fit.profile}
    return {name: model.name for name, model in results.study.models.items()} | fitted


def models(results: Results) -> Section:
    known = registry().items("estimators")
    rows = []
    for name, estimator in _estimators(results).items():
        about = (known[estimator].__doc__ or "").strip().partition("\n")[0] if estimator in known else ""
        rows.append({"Model": name, "Estimator": f"{estimator}\n{about}", "Status": _status(results.fits.get(name))})
    named = next(views(results)).with_names
    fits = results.fits.items()
    failures = [Caution(f"{name} failed: {named(reason)}") for name, reason in results.failures.items()]
    warnings = [Caution(f"{name}: {named(text)}") for name, fit in fits for text in fit.messages()]
    notes = [Note(f"{name}: {named(text)}") for name, fit in fits for text in fit.messages("notes")]
    return Section("Models", [pd.DataFrame(rows), *failures, *warnings, *notes], 46)


def _label(fit: Fit, name: str) -> str:
    return label_of(name, fit_quantity(name, fit.profile))


def details(results: Results) -> Section:
    blocks: list[Any] = []
    for view in views(results):
        for name, fit in results.fits.items():
            diagnostics = view.table("diagnostics", model=name).dropna(subset="value").query("name != 'converged'")
            values = [f"{_label(fit, row.name)}: {number(row.value, digits=4)}" for row in diagnostics.itertuples()]
            own = [Note("; ".join(values) or "No diagnostics."), *_quantities(view, name)]
            for table in dict.fromkeys(table for part in fit.parts() for table in part.tables):
                rows = view.table(table, model=name).drop(columns="model", errors="ignore")
                title = table.replace("_", " ").capitalize()
                if len(rows) > _MOST_OWN_ROWS or table.endswith("_labels"):
                    own.append(Note(f"{title}: {len(rows):,} rows, in tables/{table}.csv."))
                elif len(rows):
                    own.append((title, plain(rows, view.name)))
            blocks.append(Fold(f"{name}, {view.segment}" if view.segment else name, own))
    return Section("Diagnostics and facility estimates", blocks, 60)


def _quantities(view: View, model: str) -> list[Any]:
    """What the model gives for each facility, in the last period in which it does."""
    rows = view.table("facilities", model=model).drop_duplicates(["quantity", "facility"], keep="last")
    if rows.empty:
        return []
    labelled = rows.assign(model=[_label(view.results.fits[model], name) for name in rows["quantity"]])
    return [("For each facility, with 95% intervals", by_model(labelled, "facility", "Facility", view.name))]


def record(results: Results) -> Section:
    study, files = results.study, []
    for kind in TABLES:
        if keys := getattr(study.settings, kind):
            paths = keys["path"] if isinstance(keys["path"], list) else [keys["path"]]
            for source in expand([study.path.parent / path for path in paths]):
                with source.path.open("rb") as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
                files.append({"Table": kind, "File": source.path.name, "SHA-256": digest})
    known = registry().entries("estimators")
    entries = [known[estimator] for estimator in _estimators(results).values() if estimator in known]
    plugins = [f"{entry.origin} {entry.version}".strip() for entry in entries if entry.origin != "caremarket"]
    versions = [
        *(f"{name} {version(name)}" for name in _LIBRARIES),
        *dict.fromkeys(plugins),
        f"Python {platform.python_version()}",
    ]
    if not study.text:
        return Section("Reproducibility", [f"Made from Python, with {', '.join(versions)}."], 100)
    text = f"Seed {study.settings.seed}. Made with {', '.join(versions)}."
    return Section(
        "Reproducibility",
        [text, ("Checksums of the data", pd.DataFrame(files)), Heading(study.path.name), Code(study.text)],
        100,
    )
