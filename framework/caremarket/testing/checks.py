"""The conformance checks. Each takes a Subject, and raises an AssertionError that says what is wrong."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from caremarket.choice.logits.kernels import logit
from caremarket.components.demand import Demand
from caremarket.counterfactual import laws
from caremarket.counterfactual.engine import simulate
from caremarket.counterfactual.states import logit_claim
from caremarket.errors import CaremarketError
from caremarket.estimation.fit import Fit
from caremarket.estimation.storage import load, to_bytes
from caremarket.market.accessors import data_of, edited_facilities, reach_of
from caremarket.market.choices import Choices
from caremarket.market.market import Market
from caremarket.options import as_id
from caremarket.testing.subject import Subject, fit_with_upstream, require, shuffled


def _demand(subject: Subject) -> tuple[Demand, Choices, np.ndarray]:
    assert subject.fit.demand is not None
    choices = subject.fit.demand.choices(subject.market)
    return subject.fit.demand, choices, np.zeros(choices.n_facilities)


def converges(subject: Subject) -> None:
    require(subject.fit.converged, f"The fit has not converged: {subject.fit.warnings}.")


def probabilities_sum_to_one(subject: Subject) -> None:
    demand, choices, shift = _demand(subject)
    probability, surplus, _ = demand.predict(choices, shift)
    require(
        probability.shape == (choices.size,) and surplus.shape == (choices.n_rows,),
        "The prediction has the wrong shape.",
    )
    require((probability >= 0).all(), "A probability is negative or missing.")
    total = choices.sum_rows(probability)[np.diff(choices.offsets) > 0]
    if demand.outside:
        require(
            total.max() <= 1 + 1e-6 and total.min() < 1,
            "A row's probabilities must leave some of 1 to the outside option.",
        )
    else:
        require(
            np.abs(total - 1).max() < 1e-6,
            f"A row's probabilities add up to {total[np.abs(total - 1).argmax()]:.7g}, not 1.",
        )


def derivatives_match_finite_differences(subject: Subject) -> None:
    demand, choices, shift = _demand(subject)
    largest, step = np.argsort(-subject.market.volumes)[:2], 1e-4

    def require_close(found: np.ndarray, expected: np.ndarray, what: str) -> None:
        gap = np.abs(found - expected).max()
        require(gap <= 1e-3 * np.abs(expected).max() + 1e-7, f"{what} differs from finite differences by {gap:.3g}.")

    jacobian = demand.jacobian(choices, shift)
    usable = [name for name in sorted(demand.responds_to(subject.market)) if subject.market.table_of(name) != "derived"]
    usable = [name for name in usable if subject.market.level(name) != "row" and name not in ("rank", "closest")]
    usable = [name for name in usable if not choices.evaluate(f"`{name}`").is_text]
    for j in largest:
        one = np.arange(len(shift)) == j
        expected = (demand.volumes(choices, step * one) - demand.volumes(choices, -step * one)) / (2 * step)
        require(
            expected[j] > 0, "A facility's volume must rise with its shift. Add shift[choices.facility] to utility."
        )
        require_close(jacobian[:, j], expected, "jacobian")
    for name in usable[:4]:
        up, down, width = choices.nudged(name, True, one)
        expected = (demand.volumes(up, shift) - demand.volumes(down, shift)) / width
        require_close(demand.sensitivity(choices, shift, name, relative=True)[:, j], expected, f"sensitivity to {name}")


def surplus_rises_at_the_rate_of_choice(subject: Subject) -> None:
    state = subject.contrast(subject.fit, []).before._settled
    require(
        laws.surplus_has_its_slope(state),
        "Consumer surplus must rise with a facility's shift at the rate of its probability.",
    )


def declared_utilities_give_its_choices(subject: Subject) -> None:
    state = subject.contrast(subject.fit, []).before._settled
    require(
        not logit_claim.is_made(state) or logit_claim.holds(state),
        "logit_utilities returns utilities, but predict is not their logit. Return None instead.",
    )
    classes = state.demand.random_utilities(state.choices, state.shift) if state.presence is None else None
    if classes is not None:
        choices, total = state.choices, np.zeros(state.choices.size)
        for one in classes:
            total += one.share * (one.choose or logit)(choices, one.utility).probability
        require(np.allclose(total, state.probability, atol=1e-6), "random_utilities does not add up to predict.")


def risks_are_finite(subject: Subject) -> None:
    quality, market = subject.fit.quality, subject.market
    assert quality is not None
    choices = market.choices(quality.variables())
    risk, scores = quality.risk(choices), quality.scores(market)
    require(
        risk.shape == (choices.size,) and scores.shape == market.is_open.shape, "risk or scores has the wrong shape."
    )
    require(np.isfinite(risk[choices.chosen > 0]).all(), "A risk is missing at a facility that had patients.")
    require(np.isfinite(scores[market.volumes > 0]).all(), "A facility that had patients has no score.")


def empty_scenario_changes_nothing(subject: Subject) -> None:
    assert subject.fit._market is not None
    market = subject.fit._market.period()
    # Solved twice over, as a scenario whose changes cancel would be.
    first, second = (subject.contrast(subject.fit, []).before.volumes for _ in range(2))
    require(np.allclose(first, second, rtol=1e-7), "The same market gives other volumes when it is solved again.")
    table = simulate(market, [], subject.fit, draws=0).tidy()
    moved = table[table["change"].abs() > 1e-6 * (1 + table["baseline"].abs())]
    require(moved.empty, f"An empty scenario changes {sorted(set(moved['metric']))}.")


def closure_conserves_patients(subject: Subject) -> None:
    try:
        contrast = subject.contrast(subject.fit, [subject.closure()])
        before, after = contrast.before, contrast.after
        total = after.choices.sum_rows(after.probability)
    except CaremarketError as error:
        raise AssertionError(f"Closing the largest facility fails: {error}") from error
    closed = before.market.mask(subject.closure().only)
    require(after.volumes[: len(closed)][closed].sum() == 0, "A closed facility still has patients.")
    require(
        np.isclose(before.choices.weight.sum(), after.choices.weight.sum()),
        "The number of people changes with a closure.",
    )
    removed = before.without(closed)
    require(removed.volumes[closed].sum() == 0, "A facility with a shift of -inf still has patients.")
    for state, inside in ((after, total), (removed, removed.choices.sum_rows(removed.probability))):
        if not state.demand.outside and not state.demand.admissions_vary and state.presence is None:
            stranded = np.isneginf(state.prediction.surplus)
            require(
                np.allclose(inside, ~stranded, atol=1e-6),
                "After a closure some patients are neither treated nor stranded.",
            )


def row_order_does_not_matter(subject: Subject) -> None:
    tables = shuffled(subject.tables())
    subject.require_same(subject.fit_on(tables), "when the rows are shuffled")


def id_spelling_does_not_matter(subject: Subject) -> None:
    tables, original = subject.tables(), {}
    frames = [table for table in tables.values() if isinstance(table, pd.DataFrame)]
    for role in ("area", "facility"):
        ids = sorted(
            {as_id(label) for table in frames if role in table for label in table[role].dropna()}, reverse=True
        )
        awkward = ["NA", "007", "B10", "B9", "1e3", "nan", *(f"x{k}" for k in range(len(ids)))]
        spelling = dict(zip(ids, awkward, strict=False))
        original = {new: old for old, new in spelling.items()}
        for table in frames:
            if role in table:
                table[role] = table[role].map(as_id).map(spelling)
    subject.require_same(subject.fit_on(tables), "when ids are spelled differently", original)


def counts_equal_repeated_rows(subject: Subject) -> None:
    tables = subject.tables()
    patients = tables["patients"].reset_index(drop=True)
    if "count" not in patients:
        tables["patients"] = patients.value_counts(dropna=False).reset_index()
    elif (patients["count"] % 1 == 0).all() and patients["count"].sum() < 1e6:
        tables["patients"] = patients.loc[patients.index.repeat(patients["count"])].drop(columns="count")
    else:
        tables["patients"] = pd.concat([patients.assign(count=patients["count"] / 2)] * 2)
    subject.require_same(subject.fit_on(tables), "between counts and repeated rows")


def _drawn(subject: Subject, fit: Fit) -> pd.Series:
    drawn = fit.draw(1)
    return subject.answers(drawn.replace(_market=fit._market)) if drawn else pd.Series()


def seed_fixes_the_result(subject: Subject) -> None:
    again = subject.fit_on(subject.tables())
    subject.require_same(again, "between two fits with one seed", exactly=True)
    require(
        _drawn(subject, again).equals(_drawn(subject, subject.fit)), "draw(1) differs between two fits with one seed."
    )


def survives_saving_and_loading(subject: Subject) -> None:
    with tempfile.TemporaryDirectory() as folder:
        try:
            subject.fit.save(Path(folder) / "fit.zip")
            loaded = load(Path(folder) / "fit.zip", subject.fit._market)
            subject.require_same(loaded, "after saving and loading", exactly=True)
        except CaremarketError as error:
            raise AssertionError(str(error)) from error
    require(_drawn(subject, loaded).equals(_drawn(subject, subject.fit)), "draw(1) changes after saving and loading.")


def contents(market: Market) -> list[Any]:
    data = data_of(market)
    reach = reach_of(market)
    tables = [data.patients, data.areas, edited_facilities(market)]
    arrays = [reach.offsets, reach.facility, *([] if reach.distance is None else [reach.distance])]
    return [[table.to_csv() for table in tables], [array.tobytes() for array in arrays]]


def inputs_are_not_mutated(subject: Subject) -> None:
    tables = subject.tables()
    market = Market(**tables)
    original = contents(market)
    settings = subject.estimator.settings()
    fit = fit_with_upstream(subject.estimator, market)
    require(contents(market) == original, "Fitting changes the market.")
    require(subject.estimator.settings() == settings, "Fitting changes the estimator.")
    require(
        all(t.equals(subject.data()[n]) for n, t in tables.items() if isinstance(t, pd.DataFrame)),
        "Fitting changes the tables.",
    )
    saved = to_bytes(fit)
    subject.answers(fit)
    if fit.demand:
        choices = fit.demand.choices(fit.prepare(market))
        shift = np.zeros(choices.n_facilities)
        fit.demand.predict(choices, shift)
        require(not shift.any(), "predict changes its shift.")
    require(contents(market) == original and to_bytes(fit) == saved, "Predicting changes the market or the fit.")
