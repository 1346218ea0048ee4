"""A fitted formula: its columns, with centring, scaling and category levels fixed as they were at fitting."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from caremarket.errors import CannotAnswer, InputError, listing
from caremarket.formula.scope import CONSTANT, Column, Scope, joint_level, textual
from caremarket.formula.syntax import Formula, Term, names_in
from caremarket.numerics.kernels import on_threads
from caremarket.numerics.memo import Memo
from caremarket.numerics.memory import require_memory
from caremarket.records import Record

_MATRICES: Memo[np.ndarray] = Memo()

# One column of the matrix: its factors, each with the category level that it indicates, or None for a number.
Recipe = tuple[tuple[str, str | None], ...]


class Design(Record):
    """Turns any scope into the same columns. Make one with `Design.fit`."""

    names: tuple[str, ...]
    recipes: tuple[Recipe, ...]
    categories: dict[str, tuple[str, ...]]
    definitions: dict[str, str]
    state: dict[str, float]

    @staticmethod
    def fit(
        formula: str | Sequence[Term], scope: Scope, *, constant: bool = False, absorbed: Collection[str] = ()
    ) -> Design:
        """Fit a formula, or terms of a parsed `Formula`, to a scope.

        `constant` adds the column "Intercept". `absorbed` lists the levels that the model cannot or need not
        estimate: "constant"; "row" in a choice without an outside option; "facility" beside facility fixed effects. A
        category then drops a level wherever its levels would add up to such a term, and the constant is left out.
        """
        terms = list(_plain_terms(formula) if isinstance(formula, str) else formula)
        if constant and () not in terms:
            terms.insert(0, ())
        factors = list(dict.fromkeys(factor for term in terms for factor in term))
        used = frozenset().union(*(names_in(factor, scope.definitions) for factor in factors))
        state: dict[str, float] = {}
        columns = _factor_values(factors, scope, state)
        categories = {f: _levels(f, column, scope) for f, column in columns.items() if column.is_text}

        def is_absorbed(part: Iterable[str]) -> bool:
            level = joint_level([columns[factor] for factor in part])
            return level in absorbed or (level == CONSTANT and bool(absorbed))

        names: list[str] = []
        recipes: list[Recipe] = []
        spanned: set[frozenset[str]] = set()
        for term in sorted(terms, key=len):
            numbers = frozenset(term) - set(categories)
            pieces = [
                subset
                for subset in _subsets([factor for factor in term if factor in categories])
                if numbers | subset not in spanned
                and not (is_absorbed(numbers | subset) and (len(numbers | subset) < len(term) or not term))
            ]
            spanned |= {numbers | subset for subset in pieces}
            for coding in _merged(pieces):
                options = [_options(f, categories.get(f), coding.get(f)) for f in term if f in numbers or f in coding]
                if len(names) + math.prod(map(len, options)) > _MOST_COLUMNS:
                    raise InputError(
                        f"With its categories, the term '{':'.join(term)}' takes the formula over {_MOST_COLUMNS:,} "
                        "columns. Use coarser ones; for facilities, use facility_effects."
                    )
                for combination in itertools.product(*options):
                    names.append(":".join(name for name, _ in combination) or "Intercept")
                    recipes.append(tuple(part for _, part in combination))
        design = Design(
            names=tuple(names),
            recipes=tuple(recipes),
            categories=categories,
            definitions={name: text for name, text in scope.definitions.items() if name in used},
            state=state,
        )
        _MATRICES.keep(scope, design._build(scope, columns), design._key())
        return design

    def variables(self, column: int | None = None) -> frozenset[str]:
        """The variables, raw and derived, that the design or one of its columns reads."""
        recipes = self.recipes if column is None else [self.recipes[column]]
        return frozenset().union(*(names_in(f, self.definitions) for recipe in recipes for f, _ in recipe))

    def select(self, columns: Iterable[int]) -> Design:
        """A design of some of the columns."""
        keep = list(columns)
        return self.replace(names=tuple(self.names[k] for k in keep), recipes=tuple(self.recipes[k] for k in keep))

    def matrix(self, scope: Scope) -> np.ndarray:
        """Items × columns, read-only, each column contiguous. The scope keeps it for the next call."""
        return _MATRICES.get(scope, lambda: self._build(scope), self._key())

    def _key(self) -> tuple[object, ...]:
        return (self.recipes, *self.state.items(), *self.definitions.items())

    def _build(self, scope: Scope, known: dict[str, Column] | None = None) -> np.ndarray:
        """`known` are the factors' values, which serve a scope of one block."""
        shape = scope.size, len(self.names)
        blocks = scope._blocks()
        require_memory(16.0 * shape[0] * shape[1], f"A design of {shape[0]:,} rows by {shape[1]} terms", _SHRINK)
        matrix = np.empty(shape, order="F")
        on_threads(lambda block: self._fill(matrix[block[0]], block[1], known if len(blocks) == 1 else None), blocks)
        matrix.setflags(write=False)
        return matrix

    def _fill(self, matrix: np.ndarray, scope: Scope, columns: dict[str, Column] | None) -> None:
        factors = dict.fromkeys(factor for recipe in self.recipes for factor, _ in recipe)
        columns = columns or {factor: scope.evaluate(factor, dict(self.state), self.definitions) for factor in factors}
        codes = {f: self._codes(f, column, scope) for f, column in columns.items() if f in self.categories}
        for k, recipe in enumerate(self.recipes):
            parts = [
                columns[f] if level is None else Column(codes[f] == self.categories[f].index(level), columns[f].level)
                for f, level in recipe
            ]
            target = matrix[:, k]
            lifted = [scope.lift(part, scope.level) for part in parts]
            with np.errstate(all="ignore"):
                np.multiply(lifted[0] if lifted else 1.0, lifted[1] if len(lifted) > 1 else 1.0, out=target)
                for values in lifted[2:]:
                    target *= values
                finite = np.isfinite(target.sum())
            if not finite:
                for (factor, _), values in zip(recipe, lifted, strict=True):
                    scope.require(factor, np.isfinite(values))
                raise InputError(f"The term '{self.names[k]}' overflows. Rescale it.")

    def _codes(self, factor: str, column: Column, scope: Scope) -> np.ndarray:
        labels = textual(column).values
        codes = pd.Index(self.categories[factor], dtype=object).get_indexer(labels.ravel()).reshape(labels.shape)
        if (codes < 0).any():
            scope.require(factor, scope.lift(Column(~pd.isna(labels), column.level), scope.level))
            new = scope.lift(Column(codes < 0, column.level), scope.level)
            if new.any():
                found = sorted(set(scope.lift(Column(labels, column.level), scope.level)[new]))
                raise CannotAnswer(f"it was fitted without the level {listing(found)} of '{factor}'")
        return codes


_MOST_COLUMNS = 5000
_NUMBERLIKE = r"(?:R?\$|[€£(+−-])*\s*\d[\d.,\s]*[%)€-]?"
_SHRINK = "Narrow [choice_set] with radius_km or nearest, use fewer terms, or split the study by segment."


def _factor_values(factors: list[str], scope: Scope, state: dict[str, float]) -> dict[str, Column]:
    """A factor's values in the whole scope if its levels or its mean are needed, and otherwise in the first block."""
    first = scope._blocks()[0][1]
    columns = {}
    for factor in factors:
        texts = [factor, *(scope.definitions.get(name, "") for name in names_in(factor, scope.definitions))]
        part = scope if re.search(r"\b(center|scale)\b", " ".join(texts)) else first
        column = part.evaluate(factor, state)
        columns[factor] = scope.evaluate(factor, state) if column.is_text and part is not scope else column
    return columns


def _plain_terms(text: str) -> tuple[Term, ...]:
    formula = Formula.parse(text)
    if formula.response or formula.endogenous:
        raise InputError(f"The formula '{text}' cannot have a ~ here. List only its terms.")
    return formula.terms


def _levels(factor: str, column: Column, scope: Scope) -> tuple[str, ...]:
    if column.level == CONSTANT:
        raise InputError(f"The term {factor} is a piece of text, not a variable. Remove its quotes.")
    levels = sorted(set(column.values[scope.weights(column.level) > 0]) - {None})
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    if numbers.notna().all():
        levels = [levels[k] for k in np.argsort(numbers.to_numpy(), kind="stable")]
    raw = sorted(names_in(factor, scope.definitions) - set(scope.definitions))
    meant = "C(" in factor + scope.definitions.get(factor, "") or set(raw) <= {"facility", "area", "period", "system"}
    numberlike = sum(bool(re.fullmatch(_NUMBERLIKE, level)) for level in levels)
    if not meant and numberlike > 0.6 * len(levels) and not all(level.isdigit() for level in levels):
        stray = next((level for level in levels if not re.fullmatch(r"[-+]?[\d.]+", level)), levels[0])
        first = int(np.argmax(scope.lift(column, scope.level) == stray))
        raise InputError(
            f"{scope.origin(raw[0], first)}: '{factor}' looks like numbers, but holds the text '{stray}'. Make it a "
            f"plain number, list it under its table's missing, or write C({factor}) to mean a category."
        )
    if len(levels) == 1:
        raise InputError(f"The category '{factor}' has the one level '{levels[0]}', so it has no estimate. Remove it.")
    return tuple(levels)


def _subsets(items: list[str]) -> list[frozenset[str]]:
    return [frozenset(c) for size in range(len(items) + 1) for c in itertools.combinations(items, size)]


def _merged(pieces: list[frozenset[str]]) -> list[dict[str, bool]]:
    """Each piece drops a level of all its categories. A piece and that piece times one more make a full coding."""
    codings = [dict.fromkeys(piece, False) for piece in pieces]
    while True:
        for small, large in itertools.permutations(codings, 2):
            extra = [factor for factor in large if factor not in small]
            if len(extra) == 1 and not large[extra[0]] and small.items() <= large.items():
                large[extra[0]] = True
                codings.remove(small)
                break
        else:
            return codings


def _options(
    factor: str, levels: tuple[str, ...] | None, full: bool | None
) -> list[tuple[str, tuple[str, str | None]]]:
    name = factor.strip("`") if factor.count("`") == 2 and factor[0] == factor[-1] == "`" else factor
    if levels is None:
        return [(name, (factor, None))]
    return [(f"{name}[{'' if full else 'T.'}{level}]", (factor, level)) for level in levels[0 if full else 1 :]]
