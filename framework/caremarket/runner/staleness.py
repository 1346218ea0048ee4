"""What a saved fit, scenario or part of the report depends on. If any of it changes, that is made again."""

from __future__ import annotations

import ast
import functools
import hashlib
import importlib.machinery
import importlib.metadata
import importlib.util
import inspect
import json
import sys
import sysconfig
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from caremarket.disclosure import threshold
from caremarket.estimation.estimator import Estimator
from caremarket.market.market import Market
from caremarket.registry import registry
from caremarket.study.spec import words_in

_OWN_PACKAGES = ("caremarket", "caremarket_adapters", "caremarket_plugins")


def fit_key(estimator: Estimator, market: Market, upstream_keys: Mapping[str, str]) -> str:
    """A hash of the model's code, options, upstream models and data. `upstream_keys` is keyed by model."""
    entry = registry().entries("estimators")[estimator.name]
    is_built_in = entry.origin == "caremarket"
    code = "" if is_built_in else _plugin_code(type(estimator))
    upstream = {option: upstream_keys[name] for option, name in estimator.upstream().items()}
    # A third party's estimator may read columns that it does not declare, so all of them count for it.
    data = market.fingerprint(estimator.variables() | words_in(estimator.settings()) if is_built_in else None)
    masking = threshold.get()  # a fit's messages are written with it
    parts = [_own_code(), entry.version, code, estimator.name, estimator.settings(), upstream, data, masking]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def key_of(*parts: object) -> str:
    """A hash of values whose `repr` says all about them."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def study_key(market: Market, fit_keys: Mapping[str, str]) -> str:
    """A hash of what every scenario rests on: the fits, all the data, and any third party's changes and metrics."""
    code = []
    for kind in ("changes", "metrics"):
        for name, entry in registry().entries(kind).items():
            if entry.origin != "caremarket":
                item = registry().get(kind, name)
                code.append((name, entry.version, _plugin_code(getattr(item, "measure", item))))
    return key_of(_own_code(), code, dict(fit_keys), market.fingerprint(), threshold.get())


def _hash(files: list[Path]) -> str:
    """Of the files' contents, wherever they lie."""
    hashes = sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files)
    return hashlib.sha256("".join(hashes).encode()).hexdigest()


@functools.cache
def _own_code() -> str:
    return _hash([file for package in _OWN_PACKAGES for file in _files_of(package, [])])


def _files_of(name: str, folders: list[str]) -> list[Path]:
    """All the code of a top-level module or package, found without importing it."""
    module = sys.modules.get(name)
    spec = getattr(module, "__spec__", None) or importlib.machinery.PathFinder.find_spec(name, [*sys.path, *folders])
    if spec is None:
        try:
            spec = importlib.util.find_spec(name)  # such as an editable install
        except (ImportError, ValueError):
            spec = None
    if spec is not None and spec.submodule_search_locations:
        suffixes = tuple(importlib.machinery.all_suffixes())
        found = (file for folder in spec.submodule_search_locations for file in Path(folder).rglob("*"))
        return [file for file in found if file.name.endswith(suffixes) and file.suffix != ".pyc"]
    origin = getattr(module, "__file__", None) or (spec and spec.origin)
    return [Path(origin)] if origin and Path(origin).is_file() else []


def _imported_by(file: Path) -> Iterator[str]:
    """The top-level names in a file's import statements, those inside functions too."""
    try:
        nodes = ast.walk(ast.parse(file.read_bytes())) if file.suffix == ".py" else iter(())
    except SyntaxError:
        return
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
        elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func):  # as in import_module("helper")
            names = (argument.value for argument in node.args if isinstance(argument, ast.Constant))
            yield from (name.partition(".")[0] for name in names if isinstance(name, str) and name[:1].isalpha())


def _plugin_code(kind: Any) -> str:
    """A hash of the plugin's package and all the code that it imports. An installed library counts by its version."""
    try:
        folder = str(Path(inspect.getfile(kind)).parent)
    except (OSError, TypeError):
        return uuid.uuid4().hex  # defined in a notebook, so it may have changed at any time
    own = {kind.__module__.partition(".")[0]}
    bound = vars(sys.modules[kind.__module__]).values() if kind.__module__ in sys.modules else ()
    waiting = own | {value.__name__.partition(".")[0] for value in bound if isinstance(value, ModuleType)}
    libraries = [Path(sysconfig.get_path(name)) for name in ("purelib", "platlib")]
    seen = {*sys.stdlib_module_names, *_OWN_PACKAGES} - own
    files: list[Path] = []
    versions: list[str] = []
    while waiting := waiting - seen:
        seen.add(name := min(waiting))
        found = _files_of(name, [folder])
        if name not in own and found and any(found[0].is_relative_to(library) for library in libraries):
            versions += (importlib.metadata.version(one) for one in _distributions().get(name, ()))
        else:
            files += found
            waiting |= {imported for file in found for imported in _imported_by(file)}
    return " ".join([_hash(files), *versions])


@functools.cache
def _distributions() -> Mapping[str, list[str]]:
    return importlib.metadata.packages_distributions()
