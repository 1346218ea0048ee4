"""Evaluating expressions.

Each variable is held at its own level (a value for each facility, each row of patients, or each pair), and is spread
to pairs only where it meets a variable of another level.
"""

from __future__ import annotations

import ast
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from caremarket.errors import InputError, suggest
from caremarket.formula.syntax import names_in, parse_expression
from caremarket.marks import truth_values
from caremarket.options import as_id

CONSTANT, FACILITY, ROW, PAIR = "constant", "facility", "row", "pair"


class Column(NamedTuple):
    """Floats, with NaN for missing and 0 or 1 for false or true; or text, with None for missing."""

    values: np.ndarray
    level: str

    @property
    def is_text(self) -> bool:
        return self.values.dtype == object


def column_values(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = series.cat.categories.tolist()
        if series.cat.categories.inferred_type != "string":
            labels = [str(as_id(label)) for label in labels]
        return np.array([*labels, None], dtype=object)[series.cat.codes.to_numpy()]
    if pd.api.types.is_numeric_dtype(series):
        return series.to_numpy(dtype=float, na_value=np.nan)
    return series.to_numpy(dtype=object, na_value=None)


def _logical(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """True or false as 1 or 0, and missing where an input is: a missing value must not pass for false."""

    def apply(*values: np.ndarray) -> np.ndarray:
        result = np.asarray(function(*values), dtype=float)
        for missing in map(np.isnan, values):
            result = np.where(missing, np.nan, result) if missing.any() else result
        return result

    return apply


_JUMPS = ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr, ast.Invert
_OPERATIONS: dict[Any, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive},
    **{ast.BitAnd: _logical(np.logical_and), ast.BitOr: _logical(np.logical_or), ast.Invert: _logical(np.logical_not)},
    **{ast.Lt: _logical(np.less), ast.LtE: _logical(np.less_equal), ast.Eq: _logical(np.equal)},
    **{ast.Gt: _logical(np.greater), ast.GtE: _logical(np.greater_equal), ast.NotEq: _logical(np.not_equal)},
    **{name: getattr(np, name) for name in ["log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "floor", "ceil"]},
    **{"min": np.minimum, "minimum": np.minimum, "max": np.maximum, "maximum": np.maximum, "clip": np.clip},
    "where": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
    "fillna": lambda values, fill: np.where(np.isnan(values), fill, values),
}


class Scope:
    """A set of things (pairs, rows of patients, or facilities) on which expressions can be evaluated."""

    level: str
    size: int
    definitions: Mapping[str, str]

    @staticmethod
    def stacked(scopes: Sequence[Scope]) -> Scope:
        """Scopes of one kind as one, such as several segments' facilities, so that a design has the same columns in
        all.
        """
        return _Stacked(scopes)

    def column(self, name: str) -> Column:
        """The raw variable `name`."""
        raise InputError(f"unknown variable '{name}'.")

    def adjusted(self, name: str, column: Column, smooth: bool) -> Column:
        """`column` after a scenario's edits to `name` and, if `smooth`, the small step of a numerical derivative."""
        return column

    def lift(self, column: Column, level: str) -> np.ndarray:
        """The values of `column` at a finer level."""
        return np.broadcast_to(column.values, self.size) if column.level == CONSTANT else column.values

    def weights(self, level: str) -> np.ndarray:
        """What each value at `level` counts for in a mean. Values with no weight are outside the scope."""
        return np.ones(self.size)

    def origin(self, name: str, index: int) -> str:
        """Where item `index` of this scope got the variable `name`, such as 'flows.csv, row 12'."""
        return f"item {index + 1}"

    def _synonyms(self, name: str) -> Mapping[str, str]:
        """Earlier labels of a text variable, each with the label that it has become, as a system's after a merger."""
        return {}

    def _codes(self, name: str) -> Mapping[str, float]:
        """The number behind each label of a variable that has both."""
        return {}

    def _blocks(self) -> list[tuple[slice, Scope]]:
        """The items in consecutive parts, each small enough for its temporaries to stay in the processor's cache."""
        return [(slice(None), self)]

    @functools.cached_property
    def cache(self) -> dict[Any, Any]:
        """Space for what is costly to work out from this scope, and lives as long as it does."""
        return {}

    def values(self, expression: str) -> np.ndarray:
        """A number for each item. A missing or infinite one is an error that names its row."""
        values = self.values_or_missing(expression)
        self.require(expression, np.isfinite(values))
        return values

    def values_or_missing(self, expression: str) -> np.ndarray:
        """A number for each item, which is NaN where the data have none."""
        return self.lift(numeric(self.evaluate(expression), expression), self.level)

    def labels(self, expression: str) -> np.ndarray:
        """A text label for each item, such as its cluster or its nest. A missing one is an error."""
        labels = self.lift(textual(self.evaluate(expression)), self.level)
        self.require(expression, ~pd.isna(labels))
        return labels

    def require(self, expression: str, valid: np.ndarray) -> None:
        if valid.all():
            return
        first = int(np.argmin(valid))
        names = sorted(names_in(expression, self.definitions) - set(self.definitions))
        for name in names:
            if pd.isna(self.lift(self.column(name), self.level)[first]):
                raise InputError(f"{self.origin(name, first)}: '{name}' is missing. Fill it in, or remove the row.")
        found = "; ".join(
            f"{name} = {self.lift(self.column(name), self.level)[first]} ({self.origin(name, first)})" for name in names
        )
        raise InputError(f"'{expression}' is not a finite number where {found}. Correct the value or the expression.")

    def evaluate(
        self, expression: str, state: dict[str, float] | None = None, definitions: Mapping[str, str] | None = None
    ) -> Column:
        """The expression at its own level, unchecked. `state` gains, and later supplies, means and scales."""
        evaluation = _Evaluation(self, {} if state is None else state, {**self.definitions, **(definitions or {})})
        with np.errstate(all="ignore"):
            return evaluation.visit(parse_expression(expression))


class _Stacked(Scope):
    """The items of several scopes, one scope after another."""

    def __init__(self, scopes: Sequence[Scope]) -> None:
        self.scopes = scopes
        self.starts = np.cumsum([0, *(scope.size for scope in scopes)])
        self.size = int(self.starts[-1])
        self.level = scopes[0].level
        self.definitions = scopes[0].definitions

    def column(self, name: str) -> Column:
        columns = [scope.column(name) for scope in self.scopes]
        return columns[0]._replace(values=np.concatenate([column.values for column in columns]))

    def origin(self, name: str, index: int) -> str:
        part = int(np.searchsorted(self.starts, index, side="right")) - 1
        return self.scopes[part].origin(name, index - int(self.starts[part]))


def numeric(column: Column, what: str, known: Mapping[str, float] | None = None) -> Column:
    """Text as numbers: the `known` codes of labels, 1 and 0 for yes and no, or else the numbers that it spells."""
    if not column.is_text:
        return column
    codes, labels = pd.factorize(column.values.ravel())
    spelled = [known.get(label, label) for label in labels] if known else truth_values(labels) or labels
    numbers = pd.to_numeric(pd.Series(spelled, dtype=object), errors="coerce").to_numpy(float)
    if np.isnan(numbers).any():
        label = labels[np.isnan(numbers)][0]
        raise InputError(
            f"'{what}' is used as a number, but holds text such as '{label}'. Compare it, as in I({what} == "
            f"'{label}'), or list that under its table's missing."
        )
    return Column(np.append(numbers, np.nan)[codes].reshape(column.values.shape), column.level)


def textual(column: Column) -> Column:
    if column.is_text:
        return column
    codes, numbers = pd.factorize(column.values.ravel())
    return Column(
        np.array([*map(as_id, numbers), None], dtype=object)[codes].reshape(column.values.shape), column.level
    )


def _relabelled(column: Column, labels: Mapping[str, str]) -> Column:
    codes, found = pd.factorize(column.values.ravel())
    renamed = np.array([*(labels.get(label, label) for label in found), None], dtype=object)
    return Column(renamed[codes].reshape(column.values.shape), column.level)


def joint_level(columns: list[Column]) -> str:
    levels = {column.level for column in columns} - {CONSTANT}
    return PAIR if len(levels) > 1 else next(iter(levels), CONSTANT)


class _Evaluation:
    def __init__(self, scope: Scope, state: dict[str, float], definitions: Mapping[str, str]) -> None:
        self.scope = scope
        self.state = state
        self.definitions = definitions
        self.smooth = True

    def visit(self, node: ast.expr) -> Column:
        """A derivative's step is hidden from comparisons and rounding, or one that crossed a threshold would spike."""
        outer = self.smooth
        rounds = getattr(getattr(node, "func", None), "id", "") in ("C", "floor", "ceil")
        self.smooth &= not (rounds or isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), _JUMPS))
        column = self._visit(node)
        self.smooth = outer
        return column

    def _visit(self, node: ast.expr) -> Column:
        match node:
            case ast.Constant(value=value):
                return Column(np.array(value, dtype=object if isinstance(value, str) else float), CONSTANT)
            case ast.Name(id=name) if name in self.definitions:
                return self.scope.adjusted(name, self.visit(parse_expression(self.definitions[name])), self.smooth)
            case ast.Name(id=name):
                return self.scope.adjusted(name, self.scope.column(name), self.smooth)
            case ast.BinOp():
                return self.apply(type(node.op), [self.number(node.left), self.number(node.right)])
            case ast.UnaryOp():
                return self.apply(type(node.op), [self.number(node.operand)])
            case ast.Compare():
                tests = map(self.compare, [node.left, *node.comparators], node.ops, node.comparators)
                return functools.reduce(lambda a, b: self.apply(ast.BitAnd, [a, b]), tests)
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self.visit(inner)
            case ast.Call(func=ast.Name(id="C"), args=[inner]):
                return textual(self.visit(inner))
            case ast.Call(func=ast.Name(id="center" | "scale" as name), args=[inner]):
                return self.standardise(inner, scale=name == "scale")
            case ast.Call(func=ast.Name(id=name)):
                return self.apply(name, [self.number(argument) for argument in node.args])
        raise AssertionError(f"unchecked syntax: {ast.dump(node)}")

    def number(self, node: ast.expr) -> Column:
        return numeric(self.visit(node), ast.unparse(node), self.scope._codes(self.column_name(node)))

    def column_name(self, node: ast.expr) -> str:
        """The column that a node names, if it is a name or another name for one."""
        name = getattr(node, "id", "")
        return self.definitions.get(name, name).strip("`")

    def apply(self, operation: Any, columns: list[Column]) -> Column:
        level = joint_level(columns)
        values = [c.values if c.level in (level, CONSTANT) else self.scope.lift(c, level) for c in columns]
        return Column(np.asarray(_OPERATIONS[operation](*values), dtype=float), level)

    def compare(self, left: ast.expr, operation: ast.cmpop, right: ast.expr) -> Column:
        sides = [self.visit(left), self.visit(right)]
        for node, other in ((left, 1), (right, 0)):
            if synonyms := self.scope._synonyms(self.column_name(node)):
                sides[other] = _relabelled(textual(sides[other]), synonyms)
        if isinstance(operation, ast.Eq | ast.NotEq) and all(side.is_text for side in sides):
            # Shared codes, so that text is never spread to pairs.
            labels = [side.values for side in sides]
            codes = pd.factorize(np.concatenate([part.ravel() for part in labels]))[0].astype(float)
            codes[codes < 0] = np.nan
            parts = np.split(codes, [labels[0].size])
            sides = [Column(part.reshape(s.values.shape), s.level) for part, s in zip(parts, sides, strict=True)]
        known = self.scope._codes(self.column_name(left)) or self.scope._codes(self.column_name(right))
        numbers = [numeric(side, ast.unparse(node), known) for side, node in zip(sides, (left, right), strict=True)]
        return self.apply(type(operation), numbers)

    def standardise(self, node: ast.expr, scale: bool) -> Column:
        column = self.number(node)
        key = ast.unparse(node)
        if f"mean {key}" not in self.state:
            level = self.scope.level if column.level == CONSTANT else column.level
            values = self.scope.lift(column, level)
            weights = self.scope.weights(level)
            known = np.isfinite(values) & (weights > 0)
            if not known.any():
                raise InputError(f"'{key}' has no values to centre or scale.")
            mean = self.state[f"mean {key}"] = float(np.average(values[known], weights=weights[known]))
            squares = weights[known] @ (values[known] - mean) ** 2
            total = weights[known].sum()
            self.state[f"sd {key}"] = float(np.sqrt(squares / (total - 1 if total > 1 else total)))
        centred = column.values - self.state[f"mean {key}"]
        return Column(centred / self.state[f"sd {key}"] if scale else centred, column.level)


class FrameScope(Scope):
    """The rows of one data frame."""

    level = ROW

    def __init__(self, frame: pd.DataFrame, definitions: Mapping[str, str] | None = None) -> None:
        self.frame = frame
        self.size = len(frame)
        self.definitions = definitions or {}

    def column(self, name: str) -> Column:
        if name not in self.frame:
            raise InputError(f"unknown variable '{name}'. {suggest(name, [*self.frame, *self.definitions])}")
        return Column(column_values(self.frame[name]), ROW)
