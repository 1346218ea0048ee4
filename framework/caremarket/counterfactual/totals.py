"""A hospital is the sum of its service lines: the total of a scenario over segments.

Each number is added up as its sums, draw by draw, and only then divided. One that is not known to add has no total.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from caremarket.counterfactual.answer import Answer, Measured
from caremarket.counterfactual.caveat import Caveat
from caremarket.counterfactual.measuring import Key
from caremarket.counterfactual.metrics.sums import Flag, Sums, added
from caremarket.errors import listing

PREFIX = "All segments: "
TABLES = {"scenarios": "totals", "diversions": "total_diversions", "groups": "total_groups", "areas": "total_areas"}
"""The table of each that has a total."""


def total(answers: Mapping[str, Answer], missing: Collection[str] = ()) -> Answer:
    """The sum of the segments' answers. `missing` has the segments in which the model gave none."""
    by_key: dict[Key, dict[str, Measured]] = {}
    for segment, answer in answers.items():
        for key, one in answer.measured.items():
            if one.point.table in TABLES:
                by_key.setdefault(key, {})[segment] = one

    measured = {}
    for key, parts in by_key.items():
        if all(one.point.adds and not one.point.counts_facilities for one in parts.values()):
            labels = {key[0], next(iter(parts.values())).point.metric}
            refusing = [name for name, answer in answers.items() if name not in parts and labels & answer.unanswered]
            measured[key] = total_of(parts, [*missing, *refusing], names_the_metric=bool(refusing))
    return Answer(measured)


def total_of(parts: Mapping[str, Measured], missing: Collection[str] = (), names_the_metric: bool = False) -> Measured:
    """The sum of some rows over the segments that have them."""
    point = functools.reduce(added, (_with_segment(one.point, name) for name, one in parts.items()))
    found = Measured(replace(point, flags=_merged(point.flags, parts)))
    drawn = [one for one in parts.values() if one.drawn is not None]
    if drawn:
        count = min(len(one.valid) for one in drawn)
        sums = functools.reduce(added, (replace(one.at_draws(count), flags=()) for one in parts.values()))
        valid = np.all([one.valid[:count] for one in drawn], axis=0)
        found = Measured(found.point, sums, valid, any(one.recentre for one in drawn))
        if certain := [name for name, one in parts.items() if one.drawn is None]:
            found = found.flagged(
                Caveat(f"The total's intervals leave out the uncertainty of {listing(certain)}, which has no draws.")
            )
    if missing:
        which = f" of {point.metric}" if names_the_metric and point.metric else ""
        found = found.flagged(
            Caveat(f"The total{which} leaves out {listing(missing)}, where the model gave no such number.")
        )
    return found


def gist(text: str) -> str:
    """A message without its numbers, by which those of different segments are known to say the same."""
    return re.sub(r"([Ff]ewer than |[\d,.])+", "", text)


def _with_segment(sums: Sums, segment: str) -> Sums:
    flags = [Flag(replace(caveat, _segment=segment), rows) for caveat, rows in sums.flags if rows.any()]
    return replace(sums, flags=tuple(flags))


def _merged(flags: Collection[Flag], segments: Collection[str]) -> tuple[Flag, ...]:
    """One flag for the caveats that differ only in their numbers, with the text of the segment that strands most."""
    alike: dict[str, list[Flag]] = {}
    for flag in flags:
        alike.setdefault(gist(flag.caveat.text), []).append(flag)

    merged = []
    for group in alike.values():
        caveats = list(dict.fromkeys(flag.caveat for flag in group))
        example = max(caveats, key=lambda caveat: caveat._stranded)
        concerned = {caveat._segment for caveat in caveats}
        if len(concerned) == len(segments) > 1 and len({caveat.text for caveat in caveats}) == 1:
            where = "In each segment: " if example._stranded or re.match(r"\d|Fewer", example.text) else ""
        elif len(concerned) == 1:
            where = f"In {example._segment}: "
        else:
            where = f"In {example._segment} (and likewise in {len(concerned) - 1:,} more): "
        stranded = sum(caveat._stranded for caveat in caveats)
        bound = example.bound if len({caveat.bound for caveat in caveats}) == 1 else None
        caveat = replace(example, text=where + example.text, bound=bound, _stranded=stranded, _segment="")
        merged.append(Flag(caveat, np.any([flag.rows for flag in group], axis=0)))
    return tuple(merged)


def touched_areas(answer: Answer, answers: Mapping[str, Answer]) -> Answer:
    """The total with rows only for the areas that the scenario touches in some segment, ready for its tables."""
    listed = [
        one.point.keys["area"]
        for part in answers.values()
        for one in part.measured.values()
        if one.point.table == "areas" and not one.point.only_for_totals
    ]
    touched = set(np.concatenate(listed)) if listed else set()
    measured = dict(answer.measured)
    for key, one in answer.measured.items():
        if one.point.only_for_totals:
            rows = np.flatnonzero([area in touched for area in one.point.keys["area"]])
            measured[key] = Measured(replace(one.point.picked(rows), only_for_totals=False))
    return replace(answer, measured=measured)
