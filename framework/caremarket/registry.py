"""Finds plugins, and keeps one broken plugin from costing the others."""

from __future__ import annotations

import functools
import importlib
import importlib.metadata
import importlib.util
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import pluggy

from caremarket import hooks
from caremarket.errors import InputError, suggest

KINDS = ("estimators", "changes", "metrics", "readers", "report_sections")
NO_THIRD_PARTY = "CAREMARKET_NO_PLUGINS"
_OVERRIDE = "By its tryfirst hook,"
_BASES = {"estimators": "Estimator", "changes": "Change", "metrics": "Metric", "readers": "Reader"}


@dataclass(frozen=True)
class Entry:
    item: Any
    origin: str
    version: str


class Registry:
    """Calls each plugin's hooks only when that kind of item is first wanted."""

    def __init__(self, third_party: bool = True) -> None:
        self.problems: list[str] = []
        self._manager = pluggy.PluginManager("caremarket")
        self._manager.add_hookspecs(hooks)
        self._origins: dict[str, tuple[str, str]] = {}
        self._entries: dict[str, dict[str, Entry]] = {}
        for point in sorted(importlib.metadata.entry_points(group="caremarket"), key=_loading_order):
            origin = _origin(point)
            if third_party or origin == "caremarket":
                self._add(f"{origin}:{point.name}", point.load, origin, point.dist.version if point.dist else "")

    def _add(self, name: str, load: Callable[[], object], origin: str, version: str) -> None:
        try:
            plugin = load()
            if self._manager.has_plugin(name):
                self._manager.unregister(name=name)
            self._manager.register(plugin, name)
        except (Exception, SystemExit) as error:
            self._problem(f"Plugin '{name}' did not load ({type(error).__name__}: {error}). Repair or uninstall it.")
            return
        known = [f"caremarket_{kind}" for kind in KINDS]
        for caller in self._manager.get_hookcallers(plugin) or []:
            required = any(one.plugin is plugin and not one.optionalhook for one in caller.get_hookimpls())
            if required and caller.name not in known:
                self._problem(f"Plugin '{name}' has an unknown hook '{caller.name}'. {suggest(caller.name, known)}")
        self._origins[name] = (origin, version)
        self._entries.clear()

    def _problem(self, message: str) -> None:
        if message not in self.problems:
            self.problems.append(message)

    def add(self, plugin: Any) -> None:
        if isinstance(plugin, str | Path):
            path = Path(plugin)
            if not path.is_file():
                raise InputError(f"The plugin file {path} does not exist. Check its path.")
            self._add(path.name, lambda: _import_file(path), path.name, "")
        elif isinstance(plugin, ModuleType):
            self._add(plugin.__name__, lambda: plugin, plugin.__name__, getattr(plugin, "__version__", ""))
        else:
            kind = next((kind for kind in _BASES if _is_kind(plugin, kind)), None)
            if kind is None:
                raise InputError(
                    f"Cannot register {plugin!r}. Give a module, a file, or one of {list(_BASES.values())}."
                )
            holder = _holder(f"caremarket_{kind}", lambda: [plugin])
            name = getattr(plugin, "name", repr(plugin))
            self._add(f"registered:{kind}:{name}", holder, "cm.register", "")

    def entries(self, kind: str) -> dict[str, Entry]:
        """Each item under its name. Of two with one name, the one whose hook comes first keeps it."""
        if kind not in self._entries:
            found: dict[str, Entry] = {}
            claimed: set[str] = set()
            for item, source in self._listed(kind):
                plugin = source.plugin_name
                name = getattr(item, "name" if kind in _BASES else "__name__", None)
                if not _is_kind(item, kind) or not isinstance(name, str):
                    self._problem(f"Plugin '{plugin}' lists {item!r} among its {kind}, but it is not a named one.")
                elif name not in found:
                    found[name] = Entry(item, *self._origins[plugin])
                    claimed |= {name} if source.tryfirst else set()
                elif name in claimed:
                    self._problem(f"{_OVERRIDE} '{name}' is {found[name].origin}'s, in place of that of '{plugin}'.")
                elif not source.trylast:  # such a hook offers its items only where nobody else does
                    owner = found[name].origin
                    self._problem(f"Plugin '{plugin}' is ignored for '{name}': {owner} has that name. Rename it.")
            self._entries[kind] = found
        return self._entries[kind]

    def _listed(self, kind: str) -> list[tuple[Any, pluggy.HookImpl]]:
        """Every item with the hook that gave it: `tryfirst` hooks first, `trylast` ones last, and wrappers around all.

        Each hook is called by itself, so that one which fails costs no other. Among the unmarked, the built-ins come
        first, and then the others as they were registered.
        """
        hook = f"caremarket_{kind}"
        implementations = getattr(self._manager.hook, hook).get_hookimpls()  # pluggy calls these from last to first
        wrappers = [one for one in implementations if one.wrapper or one.hookwrapper]
        plain = [one for one in implementations if one not in wrappers]
        ordered = [
            *(one for one in reversed(plain) if one.tryfirst),
            *(one for one in plain if not one.tryfirst and not one.trylast),
            *(one for one in reversed(plain) if one.trylast and not one.tryfirst),
        ]
        results: list[list[Any]] = []
        sources: dict[int, pluggy.HookImpl] = {}
        listed: list[tuple[Any, pluggy.HookImpl]] = []
        for one in [*ordered, *wrappers]:
            try:
                if one in wrappers:
                    results = _wrapped(hook, results, one)
                    listed = [(item, sources.get(id(item), one)) for items in results for item in items]
                else:
                    results.append(list(one.function() or ()))
                    listed += [(item, one) for item in results[-1]]
            except Exception as error:
                self._problem(
                    f"Plugin '{one.plugin_name}' failed to list its {kind} ({type(error).__name__}: {error})."
                )
            sources = {id(item): source for item, source in reversed(listed)}
        return listed

    def items(self, kind: str) -> dict[str, Any]:
        return {name: entry.item for name, entry in self.entries(kind).items()}

    def get(self, kind: str, name: str) -> Any:
        items = self.items(kind)
        if name not in items:
            causes = self.problems or ["If it is a plugin's, install that, or name its file with --plugin."]
            raise InputError(" ".join([f"unknown {kind[:-1]} '{name}'.", suggest(name, items), *causes]))
        return items[name]


def _holder(hook: str, function: Callable[..., Any], **options: Any) -> type:
    """A plugin with one hook."""
    return type("Plugin", (), {hook: staticmethod(hooks.hookimpl(**options)(function))})


def _wrapped(hook: str, results: list[list[Any]], wrapper: pluggy.HookImpl) -> list[list[Any]]:
    """What a wrapper makes of the hooks' results, in a call by pluggy itself."""

    def returning(items: list[Any]) -> Callable[[], list[Any]]:
        return lambda: list(items)

    def around() -> Any:
        return (yield from wrapper.function())  # type: ignore[misc]

    manager = pluggy.PluginManager("caremarket")
    for items in reversed(results):
        manager.register(_holder(hook, returning(items))())
    manager.register(_holder(hook, around, wrapper=wrapper.wrapper, hookwrapper=wrapper.hookwrapper)())
    return [list(items) for items in getattr(manager.hook, hook)()]


def _origin(point: importlib.metadata.EntryPoint) -> str:
    return point.dist.name if point.dist else point.value


def _loading_order(point: importlib.metadata.EntryPoint) -> tuple[bool, bool, str, str]:
    """The core's own items come first, then the other built-ins, then third parties by name."""
    origin = _origin(point)
    return origin != "caremarket", point.name != "builtin", origin, point.name


def _is_kind(item: Any, kind: str) -> bool:
    if kind not in _BASES:
        return callable(item)
    base = getattr(importlib.import_module("caremarket"), _BASES[kind])
    if kind in ("estimators", "changes"):
        return isinstance(item, type) and issubclass(item, base)
    return isinstance(item, base)


def _import_file(path: Path) -> ModuleType:
    import cloudpickle

    loaded = sys.modules.get(path.stem, SimpleNamespace(__file__=str(path)))
    if Path(getattr(loaded, "__file__", None) or "").resolve() != path.resolve():
        raise ImportError(f"a module called '{path.stem}' is already in use; rename the file")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    if spec is None or spec.loader is None:
        raise ImportError("it is not a Python file")
    module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[path.stem]
        raise
    cloudpickle.register_pickle_by_value(module)  # workers cannot import it
    return module


@functools.cache
def registry() -> Registry:
    return Registry(third_party=os.environ.get(NO_THIRD_PARTY, "") in ("", "0"))


def register(plugin: Any) -> None:
    """Add an Estimator or Change class, a Metric, a Reader, or a module or .py file that implements hooks.

    Registering the same thing again replaces it, so a notebook cell can be run twice.
    """
    plugins = registry()
    for kind in KINDS:
        plugins.entries(kind)
    before = list(plugins.problems)
    plugins.problems.clear()
    plugins.add(plugin)
    for kind in KINDS:
        plugins.entries(kind)
    new = [problem for problem in plugins.problems if problem not in before]
    overrides = [problem for problem in new if problem.startswith(_OVERRIDE)]  # those were asked for
    plugins.problems[:] = [*before, *overrides]
    if faults := [problem for problem in new if problem not in overrides]:
        raise InputError(*faults)
