"""What to compare across models: the keys of `[compare]`, and the arguments of `caremarket.compare`."""

from __future__ import annotations

from typing import Self

from pydantic import model_validator

from caremarket.errors import InputError
from caremarket.options import Id, Names, Options

MOST_FOLDS = 50


class CompareOptions(Options):
    variables: Names | None = None
    """The variables whose worth in km and elasticities are compared; by default, every facility characteristic in a
    Demand.
    """
    folds: int = 0
    """Folds for held-out fit. Each refits every Demand; 0 skips it."""
    backtest: Id | None = None
    """A period to predict from the periods before it. It refits every Demand."""
    models: Names | None = None
    """The Demands to refit for `folds` and `backtest`; by default all."""

    @model_validator(mode="after")
    def _some_folds(self) -> Self:
        if self.folds and not 2 <= self.folds <= MOST_FOLDS:
            raise InputError(f"folds is {self.folds:,}. Give 2 to {MOST_FOLDS}, or 0 to skip them.")
        return self
