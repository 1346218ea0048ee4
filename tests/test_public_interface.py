"""The public interface is a promise: lines may be added to public_interface.txt, and none removed or changed.

`python -m tests.test_public_interface` prints the present list.
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import typer.main

from caremarket.cli.commands import app
from caremarket.registry import registry
from caremarket.study.spec import Comparison, Scenario, Settings
from caremarket.tables.reader import ReadOptions

# Members that the core's stages use among themselves.
INTERNAL = re.compile(
    r"caremarket\.(Scope|Choices)\.(adjusted|column|level|lift|origin|require|weights)\b"
    r"|caremarket\.Estimator\.(profile|settings|upstream|with_upstream)\b"
    r"|caremarket\.Design\.(categories|definitions)\b"
    r"|caremarket\.Market\.(fingerprint|of_segments|require)\b"
    r"|caremarket\.Fit\.(imputed|parts)\b"
    r"|caremarket\.Contrast\.(cache|ownership_only)\b"
    r"|caremarket\.(Clone|Close|Merge|Open|Scale|Set|Shift)\."
    r"|caremarket\.choice\.ChoiceProblem\.at_zero"
)


def arguments(function):
    return ", ".join(
        name for name in inspect.signature(getattr(function, "py_func", function)).parameters if name != "self"
    )


def members(name, kind):
    if hasattr(kind, "model_fields"):
        yield from (f"{name} option {option}" for option in kind.model_fields)
    elif dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind) if field.name[0] != "_")
    elif inspect.isfunction(vars(kind).get("__init__")):
        yield f"{name}({arguments(kind.__init__)})"
    for member, value in vars(kind).items():
        value = getattr(value, "__func__", value)
        if not member.startswith(("_", "model_")):
            yield f"{name}.{member}({arguments(value)})" if inspect.isfunction(value) else f"{name}.{member}"


def interface():
    for module in ("caremarket", "caremarket.choice", "caremarket.numerics", "caremarket.testing"):
        for name in importlib.import_module(module).__all__:
            value, label = getattr(importlib.import_module(module), name), f"{module}.{name}"
            is_function = inspect.isfunction(getattr(value, "py_func", value))
            yield f"{label}({arguments(value)})" if is_function else label
            if inspect.isclass(value) and value.__module__.startswith("caremarket"):
                yield from (line for line in members(label, value) if not INTERNAL.match(line))
    for kind in ("estimators", "changes", "metrics", "readers"):
        for name, entry in registry().entries(kind).items():
            if entry.origin == "caremarket":
                yield f"{kind} {name}"
                yield from (f"{kind} {name} option {option}" for option in getattr(entry.item, "model_fields", ()))
    for name, options in {"study": Settings, "scenario": Scenario, "compare": Comparison, "table": ReadOptions}.items():
        yield from (f"{name} key {key}" for key in options.model_fields)
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {parameter.opts[0]}" for parameter in command.params)


def test_the_interface_is_the_listed_one():
    listed = Path(__file__).with_name("public_interface.txt").read_text(encoding="utf-8").splitlines()
    assert set(interface()) == set(listed)


if __name__ == "__main__":
    print("\n".join(sorted(set(interface()))))
