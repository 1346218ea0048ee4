"""Saved fits: a zip file of `fit.json` and `.npy` arrays. Nothing in it is pickled, and reading it runs no code.

Records are stored by name and field. A later version opens an earlier file as long as each Record keeps its name and
each new field has a default. Any other change needs a higher FORMAT and a step in `_MIGRATIONS`.
"""

from __future__ import annotations

import dataclasses
import importlib
import io
import json
import pkgutil
import sys
import zipfile
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from caremarket.errors import EstimationError, InputError
from caremarket.estimation.fit import Fit
from caremarket.files import write_atomically
from caremarket.market.market import Market
from caremarket.records import RECORDS, Record, record_name
from caremarket.registry import registry

FORMAT = 1
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}  # from each earlier format to the next


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, bytes] = {}
        self.seen: dict[int, tuple[str, np.ndarray]] = {}

    def encode(self, value: Any) -> Any:
        match value:
            case np.generic():
                return self.encode(value.item())
            case float() if not np.isfinite(value):
                return {"float": str(value)}
            case None | bool() | int() | float() | str():
                return value
            case np.ndarray() if value.dtype == object:
                return {"objects": [self.encode(item) for item in value.ravel()], "shape": value.shape}
            case np.ndarray():
                return {"array": self.store(value)}
            case pd.DataFrame():
                return {"frame": [[name, self.encode(column.to_numpy())] for name, column in value.items()]}
            case Record():
                names = [f.name for f in dataclasses.fields(value) if not f.name.startswith("_")]  # type: ignore[arg-type]
                return {
                    "record": record_name(type(value)),
                    "fields": {n: self.encode(getattr(value, n)) for n in names},
                }
            case tuple() | list():
                return {"tuple" if isinstance(value, tuple) else "list": [self.encode(item) for item in value]}
            case frozenset():
                return {"set": [self.encode(item) for item in sorted(value)]}
            case dict():
                return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        raise EstimationError(
            f"A fit that holds a {type(value).__name__} cannot be saved. Use arrays, tuples and Records."
        )

    def store(self, array: np.ndarray) -> str:
        if id(array) not in self.seen:
            name, buffer = f"arrays/{len(self.arrays)}.npy", io.BytesIO()
            np.save(buffer, array, allow_pickle=False)
            self.arrays[name], self.seen[id(array)] = buffer.getvalue(), (name, array)
        return self.seen[id(array)][0]


def to_bytes(fit: Fit, key: str = "") -> bytes:
    """`key` identifies what the fit was made from, so that a later run can tell whether it still holds."""
    return pack(fit, key)


def pack(value: Any, key: str) -> bytes:
    """Anything that a Record's field may hold, in the format of a saved fit."""
    writer, buffer = _Writer(), io.BytesIO()
    head = {"format": FORMAT, "caremarket": version("caremarket"), "key": key, "fit": writer.encode(value)}
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in {"fit.json": json.dumps(head, allow_nan=False).encode(), **writer.arrays}.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def save(fit: Fit, path: Path) -> None:
    write_atomically(path, to_bytes(fit))


def _import_until_found(name: str, package: str) -> None:
    """Import a package's modules, those in its subpackages too, until one of them defines the Record."""
    for module in pkgutil.iter_modules(getattr(importlib.import_module(package), "__path__", [])):
        if name in RECORDS:
            return
        if not module.name.startswith("_"):
            _import_until_found(name, f"{package}.{module.name}")


def _record(name: str) -> type[Record]:
    """A stored class comes only from the packages of installed plugins, never from a module that the file names."""
    if name not in RECORDS:
        owner = name.partition(".")[0]
        homes = {"caremarket.choice", "caremarket.components"} if owner == "caremarket" else set()
        for estimator in registry().items("estimators").values():
            if estimator.__module__.partition(".")[0] == owner:
                homes.add(getattr(sys.modules.get(estimator.__module__), "__package__", None) or estimator.__module__)
        for home in sorted(homes):
            _import_until_found(name, home)
    if name not in RECORDS:
        raise InputError(f"it holds a {name}, which no loaded plugin has. Install or register the plugin that made it")
    return RECORDS[name]


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    def each(items: list[Any]) -> list[Any]:
        return [_decode(item, archive) for item in items]

    match value:
        case {"float": text}:
            return float(text)
        case {"objects": items, "shape": shape}:
            return np.fromiter(each(items), object, len(items)).reshape(shape)
        case {"array": name}:
            return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
        case {"frame": columns}:
            return pd.DataFrame({name: _decode(column, archive) for name, column in columns})
        case {"record": name, "fields": fields}:
            return _record(name)(**dict(zip(fields, each(list(fields.values())), strict=True)))
        case {"tuple": items}:
            return tuple(each(items))
        case {"list": items}:
            return each(items)
        case {"set": items}:
            return frozenset(each(items))
        case {"dict": items}:
            return dict(tuple(each(pair)) for pair in items)
    return value


def read(path: Path, key: str | None = None) -> Any:
    """The saved fit, or whatever else was packed; None if `key` is given and is not the one that it was saved with."""
    try:
        with zipfile.ZipFile(path) as archive:
            head = json.loads(archive.read("fit.json"))
            if head["format"] > FORMAT:
                raise InputError(
                    f"it has format {head['format']}, from caremarket {head['caremarket']}. Upgrade caremarket"
                )
            for earlier in range(head["format"], FORMAT):
                head = _MIGRATIONS[earlier](head)
            return _decode(head["fit"], archive) if key in (None, head["key"]) else None
    except InputError as error:
        raise InputError(f"Cannot open {path}: {error}.") from None
    except Exception as error:
        raise InputError(
            f"Cannot open {path}: it is missing, damaged or not a saved fit ({error}). Fit the model again."
        ) from error


def load(path: str | Path, market: Market | None = None) -> Fit:
    """Read a saved fit. `market` is what `predict` uses; scenarios take theirs from `simulate`."""
    fit = read(Path(path))
    if not isinstance(fit, Fit):
        raise InputError(f"Cannot open {path}: it holds no fit.")
    return fit.replace(_market=market)
