"""`caremarket plugins`."""

from __future__ import annotations

import inspect
from typing import Any

from rich.table import Table

from caremarket.cli import terminal
from caremarket.errors import InputError, suggest
from caremarket.registry import KINDS, registry


def _summary(item: Any) -> str:
    return (inspect.cleandoc(item.__doc__ or "").splitlines() or [""])[0]


def _table(*columns: str) -> Table:
    table = Table(box=None, pad_edge=False)
    for column in columns:
        table.add_column(column, no_wrap=column != columns[-1])
    return table


def show(name: str | None) -> None:
    if name is not None:
        return _options(name)
    plugins = registry()
    table = _table("Estimator", "Offers", "Origin", "Version", "What it is")
    for key, entry in sorted(plugins.entries("estimators").items()):
        table.add_row(key, ", ".join(entry.item.offers), entry.origin, entry.version, _summary(entry.item))
    terminal.out.print(table)
    said = len(plugins.problems)
    terminal.say("")
    for kind in KINDS[1:]:
        entries = plugins.entries(kind).items()
        names = [
            key if e.origin == "caremarket" else f"{key} ({f'{e.origin} {e.version}'.strip()})" for key, e in entries
        ]
        terminal.say(f"{kind.replace('_', ' ').capitalize()}: {', '.join(names)}")
    for problem in plugins.problems[said:]:
        terminal.warn(problem)


def _options(name: str) -> None:
    entries = registry().entries("estimators")
    if name not in entries:
        entries = registry().entries("changes") | entries
    if name not in entries:
        raise InputError(f"There is no estimator or change '{name}'. {suggest(name, entries)}")
    entry = entries[name]
    offers = f"; offers {', '.join(entry.item.offers)}" if getattr(entry.item, "offers", ()) else ""
    terminal.say(f"{name} ({f'{entry.origin} {entry.version}'.strip()}{offers})", "bold")
    terminal.say(_summary(entry.item))
    table = _table("Option", "Default", "Meaning")
    for option, default, meaning in describe_options(entry.item):
        table.add_row(option, default, meaning)
    terminal.out.print(table)


def describe_options(options: Any) -> list[tuple[str, str, str]]:
    """Each option's name, default and meaning: the required ones first, and those of every estimator last."""
    rows = []
    for name, field in options.model_fields.items():
        default = "required" if field.is_required() else _shown(field.get_default(call_default_factory=True))
        rows.append((name, default, " ".join((field.description or "").split())))
    return sorted(rows, key=lambda row: (row[1] != "required", row[0] in ("seed", "inputs", "imputations")))


def _shown(value: Any) -> str:
    if value is None or value == () or value == {}:
        return "none"
    return str(value).lower() if isinstance(value, bool) else f'"{value}"' if isinstance(value, str) else str(value)
