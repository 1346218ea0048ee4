"""The public interface is a promise: lines may be added to public_interface.txt, and none removed or changed.

`python -m tests.test_public_interface` prints the present list.
"""

import ast
import dataclasses
import functools
import graphlib
import importlib
import inspect
import re
from pathlib import Path

import typer.main

from caremarket.cli.commands import app
from caremarket.counterfactual.search.sweep import Sweep
from caremarket.data.choice_set import ChoiceSet
from caremarket.ingest.table import TableSettings
from caremarket.registry import registry
from caremarket.study.spec import Comparison, Scenario, Settings
from caremarket.tables.reader import ReadOptions

ROOT = Path(__file__).parents[1]
ADAPTERS = tuple(f"caremarket_adapters.{name}" for name in ("linearmodels", "pyblp", "pymc", "second_stage"))
MODULES = ("caremarket", "caremarket.choice", "caremarket.numerics", "caremarket.testing", *ADAPTERS)
PLUGINS = sorted(path.parent.name for path in (ROOT / "plugins" / "caremarket_plugins").glob("*/__init__.py"))
# Members that the core's stages use among themselves.
INTERNAL = re.compile(
    r"caremarket\.(Scope|Choices)\.(adjusted|column|level|lift|require|weights)\b"
    r"|caremarket(\.Estimator|_adapters\.second_stage\.SecondStage)\.(settings|upstream|with_upstream)\b"
    r"|caremarket\.Design\.(categories|definitions)\b"
    r"|caremarket\.Market\.(fingerprint|of_segments|require)\b"
    r"|caremarket\.Fit\.(imputed|parts)\b"
    r"|caremarket\.State\.cache\b"
    r"|caremarket\.Contrast\.(cache|ownership_only)\b"
    r"|caremarket\.(Clone|Close|Merge|Open|Scale|Set|Shift)\."
    r"|caremarket\.choice\.ChoiceProblem\.at_zero"
    r"|caremarket\.Results\.(boundaries|comparison|failures|grouped_messages|mask|reused|scenario_messages|study|truth)\b"
)


def arguments(function):
    return ", ".join(
        name for name in inspect.signature(getattr(function, "py_func", function)).parameters if name != "self"
    )


def defaults(name, function):
    for parameter in inspect.signature(getattr(function, "py_func", function)).parameters.values():
        if isinstance(parameter.default, str | int | float | tuple | None):
            yield f"{name} default {parameter.name} = {parameter.default!r}"


def option_defaults(name, kind):
    for option, field in getattr(kind, "model_fields", {}).items():
        if isinstance(field.default, str | int | float | tuple | None):
            yield f"{name} default {option} = {field.default!r}"


def own_and_inherited(kind):
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("caremarket")]
    found = {member: getattr(value, "__func__", value) for base in ours for member, value in vars(base).items()}
    return {member: value for member, value in found.items() if not member.startswith(("_", "model_"))}


def members(name, kind):
    if hasattr(kind, "model_fields"):
        yield from (f"{name} option {option}" for option in kind.model_fields)
    elif dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind) if field.name[0] != "_")
    elif inspect.isfunction(vars(kind).get("__init__")):
        yield f"{name}({arguments(kind.__init__)})"
    for member, value in own_and_inherited(kind).items():
        if inspect.isfunction(value):
            yield f"{name}.{member}({arguments(value)})"
            yield from defaults(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}"


def interface():
    for module in MODULES:
        for name in importlib.import_module(module).__all__:
            value, label = getattr(importlib.import_module(module), name), f"{module}.{name}"
            is_function = inspect.isfunction(getattr(value, "py_func", value))
            yield f"{label}({arguments(value)})" if is_function else label
            if is_function:
                yield from defaults(label, value)
            if inspect.isclass(value) and value.__module__.startswith("caremarket"):
                yield from (line for line in members(label, value) if not INTERNAL.match(line))
    for plugin in PLUGINS:
        package = importlib.import_module(f"caremarket_plugins.{plugin}")
        yield from (f"{package.__name__}.{name}" for name in package.__all__)
    for kind in ("estimators", "changes", "metrics", "readers"):
        for name, entry in registry().entries(kind).items():
            if entry.origin == "caremarket":
                yield f"{kind} {name}"
                yield from (f"{kind} {name} option {option}" for option in getattr(entry.item, "model_fields", ()))
                yield from option_defaults(f"{kind} {name}", entry.item)
    keys = {"study": Settings, "scenario": Scenario, "compare": Comparison, "sweep": Sweep, "choice_set": ChoiceSet}
    for name, options in [*keys.items(), ("table", ReadOptions), ("table", TableSettings)]:
        yield from option_defaults(name, options)
        yield from (f"{name} key {key}" for key in options.model_fields)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {parameter.opts[0]}" for parameter in command.params)


def test_the_interface_is_the_listed_one():
    listed = Path(__file__).with_name("public_interface.txt").read_text(encoding="utf-8").splitlines()
    assert set(interface()) == set(listed)


def test_every_estimators_class_is_public():
    for entry in registry().entries("estimators").values():
        if entry.origin == "caremarket":
            package, _, module = entry.item.__module__.rpartition(".")
            assert module == "estimator"
            assert entry.item.__name__ in importlib.import_module(package).__all__


def plugins_code():
    for path in [*(ROOT / "plugins").rglob("*.py"), *(ROOT / "adapters").rglob("*.py")]:
        yield path, ast.parse(path.read_text(encoding="utf-8"))


def test_built_ins_use_only_what_a_third_party_may():
    """The import contracts hold the modules. This holds the names in them, and the members that are internal."""
    internal = {"adjusted", "lift", "upstream", "with_upstream", "settings", "definitions", "categories", "fingerprint"}
    internal |= {"of_segments", "imputed", "ownership_only", "at_zero", "study", "cache"}
    for path, tree in plugins_code():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module in MODULES:
                public = {*importlib.import_module(node.module).__all__, "choice", "numerics"}
                assert {alias.name for alias in node.names} <= public, f"{path.name}, line {node.lineno}"
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "functools"):
                assert node.attr not in internal, f"{path.name}, line {node.lineno}: {ast.unparse(node)}"


def imported_when_loaded(tree):
    return {node.module for node in tree.body if isinstance(node, ast.ImportFrom)}


def test_no_plugin_has_an_import_cycle():
    graph = {}
    for path, tree in plugins_code():
        graph[f"{path.parents[1].name}.{path.parent.name}.{path.stem}"] = imported_when_loaded(tree)
        if path.name != "estimator.py":  # an estimator imports its fitting on demand, which may name the estimator
            own = f"{path.parents[1].name}.{path.parent.name}."
            deferred = (
                node for function in ast.walk(tree) if isinstance(function, ast.FunctionDef) for node in function.body
            )
            graph[own + path.stem] |= {node.module for node in deferred if isinstance(node, ast.ImportFrom)}
    graphlib.TopologicalSorter(graph).prepare()


def undocumented():
    for module in MODULES:
        for name in importlib.import_module(module).__all__:
            value = getattr(importlib.import_module(module), name)
            value = getattr(value, "py_func", value)
            is_class = inspect.isclass(value) and value.__module__.startswith("caremarket")
            if inspect.isfunction(value) or is_class:
                text = vars(value).get("__doc__") if is_class else value.__doc__
                if not text or text.startswith(f"{name}("):  # a dataclass is given its signature
                    yield f"{module}.{name}"
            for member, inner in own_and_inherited(value).items() if is_class else ():
                is_code = inspect.isfunction(inner) or isinstance(inner, property | functools.cached_property)
                described = any(getattr(vars(base).get(member), "__doc__", None) for base in value.__mro__)
                if is_code and not described and not INTERNAL.match(f"{module}.{name}.{member}"):
                    yield f"{module}.{name}.{member}"


def test_every_public_name_has_a_docstring():
    assert not list(undocumented())


if __name__ == "__main__":
    print("\n".join(sorted(set(interface()))))
