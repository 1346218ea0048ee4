"""The top of the report: what each scenario does, and then each one's brief."""

from __future__ import annotations

import itertools
from functools import partial
from typing import Any

from caremarket.report.blocks import Bullets, Cards, Caution, Heading, Note, OfScenario, Page
from caremarket.report.brief import Brief, briefs
from caremarket.report.brief_figure import brief_figure
from caremarket.report.findings import health, methods
from caremarket.report.key_numbers import MOST, KeyNumber, by_segment
from caremarket.report.section import Section
from caremarket.report.view import MOST_SEGMENTS, views
from caremarket.study.results import Results

_MOST_CAUTIONS = 2
_MARKS = "†‡§¶"


def _in_short(brief: Brief) -> str:
    warned = ["A warning applies: see its brief."] if brief.cautions else []
    return "\n".join([brief.question, " ".join([*brief.answer, *warned])])


def _page(brief: Brief) -> Page:
    blocks: list[Any] = [Heading(brief.question), " ".join(brief.answer)]
    cards, more = brief.numbers[:MOST], brief.numbers[MOST:]
    caveats = list(dict.fromkeys(number.caveat for number in brief.numbers if number.caveat))

    def marked(number: KeyNumber) -> KeyNumber:
        mark = _MARKS[caveats.index(number.caveat) % len(_MARKS)] if number.caveat else ""
        return number._replace(value=number.value + mark)

    if cards:
        blocks.append(Cards(map(marked, cards)))
    if more:
        blocks.append(Note("Also: " + " ".join(f"{number.label}: {number.value}." for number in map(marked, more))))
    cautions = list(brief.cautions)
    for mark, caveat in zip(itertools.cycle(_MARKS), caveats, strict=False):
        repeated = [text for text in brief.cautions if text.partition("”: ")[2] in caveat]
        blocks.append((Caution if repeated else Note)(f"{mark} {caveat}"))
        cautions = [text for text in cautions if text not in repeated]
    blocks += map(Caution, cautions[:_MOST_CAUTIONS])
    if hidden := len(cautions[_MOST_CAUTIONS:]):
        blocks.append(Note(f"{hidden} more warning(s) are under Models, and under Scenarios in full."))
    if brief.answers is not None and (figure := brief_figure(brief.answers)):
        blocks.append(figure)
    if brief.answers is not None and brief.answers.view.is_total and len(table := by_segment(brief.answers, cards)):
        blocks.append(("The changes in each segment", table))
    if brief.trust:
        blocks.append(Note(f"How far to trust it. {' '.join(brief.trust)}"))
    return Page(blocks)


def _pages(found: list[Brief]) -> list[Page]:
    return [_page(brief) for brief in found]


def summary(results: Results) -> Section:
    found = briefs(results)
    blocks: list[Any] = [*map(Caution, results.problems), Note(" ".join(health(results)))]
    sentences = [_in_short(brief) for brief in found] if len(found) > 1 else []
    if not found:
        sentences = [view.titled(text) for view in list(views(results))[:3] for text in methods(view)]
    if sentences:
        blocks.append(Bullets(sentences))
    if len(results.market.segments) > MOST_SEGMENTS:
        count = len(results.market.segments)
        blocks.append(Note(f"This page shows the {MOST_SEGMENTS} largest segments. The tables hold all {count}."))
    for name in results.effects:
        blocks.append(OfScenario("brief", name, partial(_pages, [brief for brief in found if brief.scenario == name])))
    return Section("Findings", blocks, 0)
