"""The public interface is a promise: lines may be added to public_interface.txt, and none removed or changed.

`python -m tests.test_public_interface` prints the present list.
"""

import dataclasses
import functools
import importlib
import inspect
import re
from pathlib import Path

import typer.main

from caremarket.cli.commands import app
from caremarket.counterfactual.sweep_options import Sweep
from caremarket.data.choice_set import ChoiceSet
from caremarket.ingest.table import TableSettings
from caremarket.registry import registry
from caremarket.study.spec import Comparison, Scenario, Settings
from caremarket.tables.reader import ReadOptions

MODULES = ("caremarket", "caremarket.choice", "caremarket.numerics", "caremarket.testing")
# Members that the core's stages use among themselves.
INTERNAL = re.compile(
    r"caremarket\.(Scope|Choices)\.(adjusted|column|level|lift|origin|require|weights)\b"
    r"|caremarket\.Estimator\.(profile|settings|upstream|with_upstream)\b"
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
