"""What a run keeps for the next, beside its fits: scenarios, the comparison, and rendered parts of the report.

Each is kept under a key of all that it depends on. They are only a cache: one that is stale or damaged is made again.
They are not masked, so they lie with the fits.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import pandas as pd

from caremarket.compare.comparison import Comparison
from caremarket.counterfactual.effect import Effect, Message
from caremarket.errors import CaremarketError
from caremarket.estimation import storage
from caremarket.runner.folder import Folder, digest_of, kept_file

log = logging.getLogger("caremarket")


@dataclass(frozen=True)
class Shelf:
    """Without a folder, nothing is kept. `new` has the files to write with the results, so that all or none change."""

    folder: Folder | None
    new: dict[str, bytes] = field(default_factory=dict)

    def _read(self, name: str, key: str) -> Any:
        if self.folder is None or not (self.folder.path / kept_file(name)).exists():
            return None
        try:
            found = storage.read(self.folder.path / kept_file(name), key)
        except CaremarketError as error:
            log.debug("A kept result is damaged", exc_info=error)
            return None
        if found is not None:
            self.folder.keep(kept_file(name))
        return found

    def _write(self, name: str, key: str, value: Any) -> None:
        if self.folder is None:
            return
        try:
            content = storage.pack(value, key)
        except CaremarketError as error:  # such as a plugin's table that holds objects of its own
            log.debug("A result cannot be kept", exc_info=error)
            return
        self.new[kept_file(name)] = content

    def effect(self, name: str, key: str, make: Callable[[], Effect], restore: Callable[[Effect], Effect]) -> Effect:
        """`restore` gives a kept Effect back its question, fits and market. One with a failure is not kept."""
        if (kept := self._read(f"scenario-{name}", key)) is not None:
            tables, messages, case, mergers = kept
            return restore(Effect(_unpacked(tables), _messages(messages), _case=case, _mergers=mergers))
        effect = make()
        if not any(message.kind == "failed" for message in effect.messages):
            kept = _packed(effect.tables), tuple(map(astuple, effect.messages)), effect._case, effect._mergers
            self._write(f"scenario-{name}", key, kept)
        return effect

    def comparison(self, key: str, make: Callable[[], Comparison], empty: Callable[[], Comparison]) -> Comparison:
        """`empty` gives the parts that follow from the fits at no cost."""
        if (kept := self._read("comparison", key)) is not None:
            return replace(empty(), tables=_unpacked(kept[0]), messages=_messages(kept[1]))
        comparison = make()
        self._write("comparison", key, (_packed(comparison.tables), tuple(map(astuple, comparison.messages))))
        return comparison

    def rendered(self, name: str, key: str, make: Callable[[], Any]) -> Any:
        """A part of the report, as plain lists, mappings and text."""
        if (kept := self._read(f"report-{name}", key)) is not None:
            return json.loads(kept)
        found = make()
        self._write(f"report-{name}", key, json.dumps(found))
        return found

    def files(self, key: str, make: Callable[[], dict[str, bytes]]) -> dict[str, bytes]:
        """The files that are still to be written: none, if the folder holds them all from a run with this key."""
        assert self.folder is not None
        kept = self._read("files", key)
        if kept is not None and all(self.folder.holds(name, digest) for name, digest in kept.items()):
            self.folder.keep(*kept)
            return {}
        files = make()
        self._write("files", key, {name: digest_of(content) for name, content in files.items()})
        return files


def _messages(kept: tuple[tuple[str, str, str], ...]) -> tuple[Message, ...]:
    return tuple(Message(*fields) for fields in kept)


def _packed(tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Text is kept as codes, since a table repeats a few labels many times."""
    packed: dict[str, Any] = {}
    for name, table in tables.items():
        packed[name] = []
        for heading, column in table.items():
            values: Any = column.to_numpy()
            if values.dtype == object:
                codes, labels = pd.factorize(values, use_na_sentinel=False)
                values = codes, labels
            packed[name].append((heading, str(column.dtype), values))
    return packed


def _unpacked(packed: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    def column(dtype: str, values: Any) -> pd.Series:
        return pd.Series(values[1][values[0]] if isinstance(values, tuple) else values, dtype=dtype)

    return {
        name: pd.DataFrame({heading: column(dtype, values) for heading, dtype, values in columns})
        for name, columns in packed.items()
    }
