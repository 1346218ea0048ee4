"""A ShareModel's data in pyblp's layout.

A pyblp market is a period, and an agent is a row of patients × an integration node. Every term, and every random
coefficient as its term × the node, is a demographic with one element of Π. A term that is a facility's characteristic
times something else loads on that characteristic, and any other on the constant, with a value for each facility.
`availability` makes the choice sets ragged.

pyblp differentiates shares in any column that it knows by name. So a characteristic keeps its own name only where pyblp
sees all that it does to utility. Otherwise an elasticity would come out wrong with no sign of it.
"""

from __future__ import annotations

import functools
import keyword
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyblp

import caremarket as cm
from caremarket_adapters.pyblp.model import LinearModel, MicroMoments, ShareModel

_RESERVED = re.compile(r"shares|weights|C|I|log|exp|.*_ids\d*|(nodes|availability|ownership|.*_instruments)\d*")


class _Term(NamedTuple):
    """A column of the utility, as a facility `characteristic` ("" for the constant) times the `rest` of each pair."""

    characteristic: str
    rest: np.ndarray


def _is_plain(name: str) -> bool:
    """Whether pyblp's formulas accept a name as it is."""
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name) and not _RESERVED.fullmatch(name)


def _column_name(term: str, position: int) -> str:
    """A name that pyblp takes, and that is no variable's. It ends in no digit, which would number a facility."""
    return f"x{position}_{re.sub('[^0-9A-Za-z]+', '_', term).strip('_')}_"


def _split(model: ShareModel, column: int) -> _Term:
    """Factor a column of the utility into a facility characteristic and the rest, where that is possible."""
    choices = model.choices
    market = choices.market
    inside = model.utility.inside
    recipe = inside.recipes[column] if column < len(inside.names) else ()
    for factor, level in recipe:
        if level is not None or not _is_plain(factor) or factor in ("lat", "lon"):
            continue
        others = [cm.Formula.parse(f"I({other})").variables() for other, _ in recipe if other != factor]
        if market.table_of(factor) == "facilities" and factor not in market.expand(frozenset().union(*others)):
            rest = np.ones(choices.size)
            for other, other_level in recipe:
                if other != factor:
                    rest *= choices.values(other) if other_level is None else choices.labels(other) == other_level
            return _Term(factor, rest)
    return _Term("", model.utility.matrix(choices)[:, column])


def _fully_visible_characteristics(model: ShareModel, terms: dict[int, _Term], linear: LinearModel | None) -> set[str]:
    """The facility variables whose whole effect on utility pyblp can see.

    Each use of one is a term of the linear part by itself, or the `characteristic` of a term.
    """
    if linear is None:
        return set()
    market = model.choices.market
    inside = model.utility.inside
    uses = [(inside.variables(k), term.characteristic) for k, term in terms.items() if k < len(inside.names)]
    uses += [(linear.design.variables(k), name) for k, name in enumerate(linear.design.names)]
    whole = {
        characteristic
        for variables, characteristic in uses
        if characteristic in variables and _is_plain(characteristic)
    }
    return whole.difference(*(market.expand(variables) - {characteristic} for variables, characteristic in uses))


class Layout:
    """The pyblp Problem of a model, and the mapping between its order and the model's.

    Attributes
    ----------
    problem
        The Problem. Without a `linear` model its linear part is a constant, which does not affect the micro moments.
    facilities
        The market's row of each of pyblp's products.
    cells
        The row and the column in Π of each β and σ.
    order
        Each parameter's position in pyblp's θ.
    """

    def __init__(self, model: ShareModel, linear: LinearModel | None) -> None:
        self.model = model
        choices = model.choices
        periods = model.by_period()
        self.facilities = np.concatenate([period.facilities for period in periods])
        self._rows = [period.rows for period in periods]
        self._sizes = np.array([choices.weight[rows].sum() for rows in self._rows])
        widths = [len(period.facilities) for period in periods]
        self._period_of_product = np.repeat(np.arange(len(periods)), widths)

        # `_grid` has each row's pair at each of its period's facilities, or -1 where that is out of reach.
        place = np.zeros(choices.n_facilities, dtype=int)
        place[self.facilities] = np.concatenate([np.arange(width) for width in widths])
        self._grid = np.full((choices.n_rows, max(widths)), -1)
        self._grid[choices.row, place[choices.facility]] = np.arange(choices.size)
        self._widths = widths

        columns = [*model.means, *model.random]
        terms = {column: _split(model, column) for column in columns}
        own_names = _fully_visible_characteristics(model, terms, linear)
        characteristics = list(dict.fromkeys(["", *(term.characteristic for term in terms.values())]))
        names = {}
        for k, name in enumerate(characteristics[1:], 1):  # the first is the constant
            names[name] = name if name in own_names else _column_name(name, k)
        products, linear_formulation = self._products(linear, own_names, first_position=len(characteristics))
        products |= {name: self._of_products(characteristic) for characteristic, name in names.items()}
        nonlinear = ["1", *names.values()]
        if "prices" not in products:  # pyblp insists on one; it has no coefficient
            products["prices"] = np.zeros(len(self.facilities))
            nonlinear.append("prices")
        agents, demographics = self._agents([terms[column].rest for column in columns])
        formulations = linear_formulation, pyblp.Formulation(" + ".join(nonlinear))
        agent_formulation = pyblp.Formulation(" + ".join(["0", *demographics]))
        self.problem = pyblp.Problem(formulations, products, agent_formulation, agents, add_exogenous=False)

        rows = np.array([characteristics.index(terms[column].characteristic) for column in columns], dtype=int)
        self.cells = rows, np.arange(len(columns))
        self.order = np.arange(len(model.labels))
        self.order[np.argsort(rows, kind="stable")] = np.arange(len(columns))  # pyblp reads Π row by row

    @property
    def _among_admitted(self) -> np.ndarray:
        """Each product's position among the facilities that have admissions."""
        return np.argsort(np.argsort(self.facilities))

    def _of_products(self, variable: str) -> np.ndarray:
        return self.model.choices.market.facility_scope(self.model.volumes > 0).values(variable)[self._among_admitted]

    def _products(self, linear: LinearModel | None, own_names: set[str], first_position: int) -> tuple[dict, Any]:
        """The product data, and the formulation of their linear part."""
        model = self.model
        market = model.choices.market
        order = self._among_admitted
        products = {
            "market_ids": self._period_of_product,
            "product_ids": market.facility_ids[self.facilities],
            "firm_ids": market.systems[self.facilities],
            "shares": model.volumes[self.facilities] / self._sizes[self._period_of_product],
        }
        if model.nests:
            nests = market.facility_scope(model.volumes > 0).labels(model.nests)
            products["nesting_ids"] = pd.factorize(nests)[0][order]
        if linear is None:
            return products | {"demand_instruments": np.ones(len(order))}, pyblp.Formulation("1")
        terms = enumerate(linear.design.names, first_position)
        names = [name if name in own_names else _column_name(name, k) for k, name in terms]
        factors = {f"absorbed{k}_ids": pd.factorize(labels)[0][order] for k, labels in enumerate(linear.absorb)}
        products |= dict(zip(names, linear.terms[order].T, strict=True)) | factors
        products["demand_instruments"] = linear.instruments[order]
        if linear.clusters is not None:
            products["clustering_ids"] = linear.clusters[order]
        absorb = " + ".join(f"C({name})" for name in factors) or None
        return products, pyblp.Formulation(" + ".join(["0", *names]), absorb=absorb)

    def _agents(self, terms: list[np.ndarray]) -> tuple[dict, list[str]]:
        """The agent data, and the names of their demographics."""
        model = self.model
        rows = np.concatenate(self._rows)
        grid = self._grid[rows]
        nodes = len(model.mass)
        period = np.repeat(np.arange(len(self._rows)), [len(part) for part in self._rows])
        agents = {
            "market_ids": np.repeat(period, nodes),
            "weights": np.outer(model.choices.weight[rows] / self._sizes[period], model.mass).ravel(),
            "nodes": np.zeros((len(rows) * nodes, 1)),
            "availability": np.repeat(grid >= 0, nodes, axis=0).astype(float),
        }
        if not terms:  # pyblp takes agents, and so their choice sets, only with a term; its coefficient stays at zero
            return agents | {"unused": np.ones(len(rows) * nodes)}, ["unused"]
        names = [_column_name(f"{block} {term}", d) for d, (block, term) in enumerate(model.labels[: len(terms)])]
        factors = [*np.ones((len(model.means), nodes)), *model.nodes.T]
        for name, term, factor in zip(names, terms, factors, strict=True):
            values = np.where(grid >= 0, term[grid], 0.0)
            any_pair = term[grid.max(axis=1)]
            if ((values == any_pair[:, None]) | (grid < 0)).all():
                agents[name] = np.outer(any_pair, factor).ravel()
            else:
                agents |= {f"{name}{j}": np.outer(column, factor).ravel() for j, column in enumerate(values.T)}
        return agents, names

    def micro_moments(self, moments: MicroMoments, targets: np.ndarray) -> list[Any]:
        """pyblp's micro moments, with a dataset for each group that they are among."""
        if not moments.names:
            return []
        choices = self.model.choices
        inside = moments.base(choices, slice(None))
        outside = moments.outside_base(choices) if moments.outside_base else None
        datasets = {}
        for k in set(moments.among):
            weights = functools.partial(self._weights, inside[k], None if outside is None else outside[k])
            datasets[k] = pyblp.MicroDataset(f"survey {k}", 1, weights)
        values = moments.products(inside)
        found = []
        for m, name in enumerate(moments.names):
            if_outside = None if outside is None else moments.products(outside)[m]
            compute = functools.partial(self._by_agent, values[m], if_outside)
            part = pyblp.MicroPart(f"{m + 1}: {name}", datasets[moments.among[m]], compute)
            found.append(pyblp.MicroMoment(part.name, float(targets[m]), part))
        return found

    def _weights(self, inside: np.ndarray, outside: np.ndarray | None, period: int, *_: Any) -> np.ndarray:
        """The survey weights. pyblp weights every market equally in a dataset, so these carry the market's size."""
        return self._by_agent(inside, outside, period) * self._sizes[period] / self._sizes.mean()

    def _by_agent(self, inside: np.ndarray, outside: np.ndarray | None, period: int, *_: Any) -> np.ndarray:
        """Values as agents × facilities.

        A first column for the outside option stops pyblp conditioning on admission.
        """
        rows = self._rows[period]
        grid = self._grid[rows, : self._widths[period]]
        values = np.where(grid >= 0, inside[grid], 0.0)
        if outside is not None:
            values = np.column_stack([outside[rows], values])
        return np.repeat(values, len(self.model.mass), axis=0)
