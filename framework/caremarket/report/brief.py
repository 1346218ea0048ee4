"""A scenario's brief: the question, the answer in a few sentences, the key numbers, and how far to trust them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from caremarket.counterfactual.totals import PREFIX, gist
from caremarket.report.answers import Answers, has_moved
from caremarket.report.key_numbers import MOST, KeyNumber, key_numbers, levels
from caremarket.report.lead import built_on
from caremarket.report.view import View, total_view, views
from caremarket.report.words import amount, and_list, as_bound, people, quoted, size_of, whole_percent
from caremarket.study.results import Results

_MOST_SEGMENTS = 3
_MOST_NAMED = 3
_CASES = {"open": "sites", "close": "closures", "merge": "mergers", "clone": "copies"}
_NO_FACILITY = ("outside", "stranded")


@dataclass(frozen=True)
class Brief:
    """`answers` is None where no model answered. `answer` then says why."""

    scenario: str
    question: str
    answer: tuple[str, ...]
    numbers: tuple[KeyNumber, ...] = ()
    trust: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    answers: Answers | None = None


def briefs(results: Results) -> list[Brief]:
    """For each scenario, that of its total over segments. Where that is masked, one for each of the largest."""
    found = []
    for scenario in results.effects:
        total = Answers(total_view(results), scenario)
        if len(total.rows) and not _is_withheld(total):
            found.append(_brief(total))
            continue
        answered = [answers for view in views(results) if len((answers := Answers(view, scenario)).rows)]
        moved = [answers for answers in answered if has_moved(answers.rows).any()] or answered
        largest = sorted(moved, key=lambda answers: -results.market.segments[answers.view.segment].volumes.sum())
        found += [_brief(answers) for answers in largest[:_MOST_SEGMENTS]]
        if not answered:
            reasons = [f"{quoted(*models)}: {text}" for (_, text), models in results.grouped_messages(scenario).items()]
            found.append(Brief(scenario, question(next(views(results)), scenario), ("No model answers.", *reasons)))
    return found


def _is_withheld(answers: Answers) -> bool:
    return "masked" in answers.totals and answers.totals["masked"][answers.totals["model"] == answers.lead.model].any()


def _brief(answers: Answers) -> Brief:
    view = answers.view
    numbers = key_numbers(answers)
    asked = question(view, answers.scenario, answers.rows["period"].iloc[0])
    said = [*_sweep(answers), *_closure(answers), *_merger(answers)]
    if not answers.closed.size:
        said += _movers(answers)
    said += _further(numbers, answers)
    said = said or list(levels(answers))
    if not said:
        said = [_why_no_answer(answers)]
    trust, cautions = tuple(_trust(answers, numbers[:MOST])), tuple(_cautions(answers, numbers))
    return Brief(answers.scenario, view.titled(asked), tuple(said), tuple(numbers), trust, cautions, answers)


def _why_no_answer(answers: Answers) -> str:
    if "masked" in answers.totals and answers.totals["masked"].any():
        return (
            f"This result is suppressed because it would reveal a count under {answers.view.results.mask.threshold:g}."
        )
    return "Nothing changes."


def question(view: View, scenario: str, period: str = "") -> str:
    settings, changes = view.results.study.scenarios[scenario]
    if settings.question:
        return settings.question
    steps = ", then ".join(view.with_names(change.describe(), every=change.ids_named()) for change in changes)
    when = f" in {period}" if period else ""
    if settings.sweep is not None:
        given = f", if we {steps}" if steps else ""
        count, over = len(settings.sweep.values), settings.sweep.over
        if over in _CASES:
            return f"Which of {count} {_CASES[over]} is best{when}?"
        return f"How does the answer depend on {over}{when}{given}?"
    return f"What if we {steps or 'change nothing'}{when}?"


# The answer


def _sweep(answers: Answers) -> Iterator[str]:
    rows = answers.table("sweep")
    if not len(rows) or not len(rows := rows.dropna(subset="change")):
        return
    model = answers.lead.model if answers.lead.model in set(rows["model"]) else rows["model"].iloc[0]
    rows = rows[rows["model"] == model].sort_values("rank")
    best, last = rows.iloc[0], rows.iloc[-1]
    unit, name = answers.view.quantity(model, best["metric"]).unit, answers.view.name
    label = _lower_first(answers.view.label(model, best["metric"], unit=False))
    first_change, last_change = (as_bound(amount(row["change"], unit, True), row["bound"]) for row in (best, last))
    if best["over"] not in _CASES:
        yield (
            f"The change in {label} runs from {first_change} where {best['over']} is {best['case']} to {last_change} "
            f"where it is {last['case']}. As the scenario is written:"
        )
        return
    winner, loser = name(best["case"]), name(last["case"])
    yield f"By {label}, {winner} ranks first ({first_change}) and {loser} last ({last_change})."
    for row in (best, last):
        if row["caveat"]:
            yield f"With {name(row['case'])}, {_lower_first(answers.view.results.mask.text(row['caveat']))}"
    close = rows[rows["caveat"] == best["caveat"]].iloc[1:].query("gap_lower <= 0 <= gap_upper")["case"]
    if len(close):
        yield f"The data do not separate the first from {_some(close.map(name))}."
    yield f"With {name(answers.effect._case or best['case'])}:"


def _closure(answers: Answers) -> Iterator[str]:
    if (displaced := answers.total("displaced")) is None or not displaced["value"] > 0:
        return
    text = f"{people(displaced['value'])} patients are displaced."
    shares = answers.destinations() if answers.closed.size else pd.Series(dtype=float)
    if len(top := shares[(shares >= 0.005) & ~shares.index.isin(_NO_FACILITY)].head(_MOST_NAMED)):
        places = (f"{answers.view.name(facility)} ({whole_percent(share)})" for facility, share in top.items())
        text += f" The largest shares go to {and_list(places)}."
    yield text

    parts = []
    untreated, trip = answers.total("displaced_untreated"), answers.total("displaced_distance")
    if untreated is not None and untreated["value"] >= 0.005 * displaced["value"]:
        parts.append(f"{whole_percent(untreated['value'] / displaced['value'])} are not admitted")
    if trip is not None:
        who = "the rest" if parts else "they"
        way = "further" if trip["change"] >= 0 else "less"
        parts.append(f"{who} travel {amount(abs(trip['change']), 'km')} {way} on average")
    if parts:
        sentence = ", and ".join(parts)
        yield f"{sentence[0].upper()}{sentence[1:]}."

    if len(stranded := answers.table("areas", model=answers.lead.model, metric="stranded").query("change != 0")):
        # Their loss has no finite size, so no other area's is larger.
        if len(worst := stranded.query("change > 0").sort_values("change", ascending=False)["area"]):
            yield f"The areas with the most patients left without care are {_some(worst.map(answers.view.area_name))}."
        return
    losses = answers.by_area("surplus_km")
    losses = losses["change"] if len(losses) else -answers.by_area("displaced").get("value", pd.Series(dtype=float))
    if len(worst := losses[losses < 0].nsmallest(_MOST_NAMED)):
        yield f"The areas with the largest total loss are {and_list(map(answers.view.area_name, worst.index))}."


def _merger(answers: Answers) -> Iterator[str]:
    name = answers.view.name
    closest = [
        f"without {name(row.source)}, {whole_percent(row.estimate)} of its patients would go to {name(row.target)}"
        for row in answers.between_parties.head(2).itertuples()
    ]
    if closest:
        sentence = "; ".join(closest)
        yield f"{sentence[0].upper()}{sentence[1:]}."
    if answers.is_merger and any(len(systems) < 2 for systems in answers.effect._mergers):
        yield "Some of the facilities leave their present systems, which lowers those systems' bargaining leverage."
    if (rise := answers.total("wtp_percent")) is not None:
        verb = "rises" if rise["change"] >= 0 else "falls"
        yield f"Willingness to pay for the merging parties {verb} by {size_of(rise['change'], '%', rise['bound'])}."


def _movers(answers: Answers) -> Iterator[str]:
    changes = answers.by_facility("volume")["change"].dropna()
    parts = []
    if (changes >= 0.5).any():
        parts.append(f"{answers.view.name(changes.idxmax())} gains the most patients (+{people(changes.max())})")
    if (changes <= -0.5).any():
        parts.append(f"{answers.view.name(changes.idxmin())} loses the most (−{people(-changes.min())})")
    if parts:
        yield f"{', and '.join(parts)}."


def _further(numbers: list[KeyNumber], answers: Answers) -> Iterator[str]:
    """The key numbers that no sentence has given."""
    said = ("displaced", "wtp_percent")
    rest = [number for number in numbers[:MOST] if not number.metric.startswith(said)]
    for number in rest:
        source = "" if number.model == answers.lead.model else f" (under {quoted(number.model)})"
        yield f"{number.label}: {number.phrase}{source}."


# How far to trust it


def _trust(answers: Answers, numbers: list[KeyNumber]) -> Iterator[str]:
    lead = answers.lead
    yield f"The brief leads with {quoted(lead.model)}, because {lead.reason}."
    if any(line.startswith("95%") for number in numbers for line in number.lines):
        yield "A 95% interval covers sampling error only, and assumes that the model is correctly specified."
    if differing := [number for number in numbers if number.apart]:
        first = differing[0]
        yield f"On {_lower_first(first.label)}, {quoted(*first.apart)} differ by more than sampling error."
    if lead.left_out:
        verb = "is" if len(lead.left_out) == 1 else "are"
        yield f"{quoted(*lead.left_out)} {verb} left out of the other models' range, for a failed diagnostic."
    if answers.closed.size:
        yield _record_on_closures(answers)


def _record_on_closures(answers: Answers) -> str:
    view = answers.view
    tested = view.results.tables.get("closures", pd.DataFrame()) if view.is_total else view.table("closures")
    if len(tested):
        tested = tested.dropna(subset="misplaced")
        nearest = [model for model in built_on(view, answers.lead.model) if model in set(tested["model"])][:1]
        tested = tested[tested["model"].isin(nearest)]
    if not len(tested):
        return "No past closure has tested this model here. If the data hold one, backtest under [compare] does that."
    weights = tested["observed_displaced"] / tested["observed_displaced"].sum()
    count = tested["facility"].nunique()
    which = f"the closure of {view.name(tested['facility'].iloc[0])}" if count == 1 else f"{count} closures"
    return (
        f"Back-tested on {which} in {tested['period'].iloc[0]}, {quoted(tested['model'].iloc[0])} sent "
        f"{whole_percent(weights @ tested['misplaced'])} of the displaced to the wrong place; forecasting no change "
        f"scores {whole_percent(weights @ tested['misplaced_no_change'])}."
    )


def _cautions(answers: Answers, numbers: list[KeyNumber]) -> Iterator[str]:
    """The warnings of the models whose numbers the brief prints, and any failure."""
    results = answers.view.results
    printed = [answers.lead.model, *(number.model for number in numbers)]
    shown = dict.fromkeys(model for one in printed for model in built_on(answers.view, one))
    said: dict[str, list[str]] = {}
    for message in results.scenario_messages(answers.scenario):
        if message.kind == "failed" or (message.kind == "warning" and message.model in printed):
            said.setdefault(message.text, []).append(message.model)
    if answers.view.is_total:
        said = _once_for_all_segments(said)
    for model in shown:
        for text in results.fits[model].messages():
            said.setdefault(text, []).append(model)
    for text, models in said.items():
        yield f"{quoted(*dict.fromkeys(models))}: {answers.view.with_names(results.mask.text(text))}"


def _once_for_all_segments(said: dict[str, list[str]]) -> dict[str, list[str]]:
    """The total's warnings, and then those of the segments that say something else."""
    distinct = {gist(text): text for text in reversed(said) if text.startswith(PREFIX)}
    of_the_total = {text: models for text, models in said.items() if text in distinct.values()}
    covered = [gist(text) for text in of_the_total]
    own = {
        text: models
        for text, models in said.items()
        if not any(gist(text.partition(": ")[2]) in one for one in covered)
    }
    return {text.removeprefix(PREFIX): models for text, models in of_the_total.items()} | {
        text: models for text, models in own.items() if not text.startswith(PREFIX)
    }


def _some(names: pd.Series) -> str:
    rest = len(names) - _MOST_NAMED
    return and_list(names) if rest <= 1 else f"{', '.join(names.head(_MOST_NAMED))} and {rest} others"


def _lower_first(label: str) -> str:
    return label if label[1:2].isupper() else label[0].lower() + label[1:]
