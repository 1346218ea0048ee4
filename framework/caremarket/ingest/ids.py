"""One spelling for each id: across tables, and within one."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping

import pandas as pd

from caremarket.data.keys import as_ids
from caremarket.errors import InputError, listing
from caremarket.ingest.table import Loaded
from caremarket.options import as_id


def _as_number(label: str) -> str | None:
    if label.isdecimal():  # the usual id, which needs no pattern
        return label.lstrip("0") or "0"
    match = re.fullmatch(r"0*(\d+?)(?:[.,]0+)?", label)
    return match[1] if match else None


def _folded(label: str) -> str:
    return " ".join(label.casefold().split())


def _zip5(label: str) -> str | None:
    """A spreadsheet may have dropped leading zeros from either."""
    match = re.fullmatch(r"(\d{4,5})[- ]?\d{4}|(\d{3,5})", label)
    return match and (match[1] or match[2]).zfill(5)


def _without_check_digit(label: str) -> str | None:
    return label[:6] if re.fullmatch(r"[1-5]\d{5,6}", label) else None


ZEROS = 'leading zeros or ".0"'
# Each way in which two tables' ids may differ, with the key that they then share.
_DIFFERENCES: dict[str, Callable[[str], str | None]] = {ZEROS: _as_number, "case or spaces": _folded}
_OF_AREAS: dict[str, Callable[[str], str | None]] = {
    "the last four digits of a ZIP+4": _zip5,
    "IBGE's check digit, the seventh": _without_check_digit,
}


def matches(labels: Iterable[str], known: Collection[str], role: str) -> dict[str, tuple[str, list[str]]]:
    """For each label that is not known but is like some that are, how it differs, and those ids."""
    waiting = sorted(set(labels) - set(known))
    found: dict[str, tuple[str, list[str]]] = {}
    for difference, key in (_DIFFERENCES | (_OF_AREAS if role == "area" else {})).items():
        if not waiting:
            break
        by_key: dict[str | None, list[str]] = {}
        for label in sorted(known):
            by_key.setdefault(key(label), []).append(label)
        by_key[None] = []
        for label in waiting:
            alike = by_key.get(key(label), [])
            if difference in _OF_AREAS:  # a longer code stands for a shorter one, and never for its like
                alike = [other for other in alike if len(other) != len(label)]
            if alike:
                found[label] = difference, alike
        waiting = [label for label in waiting if label not in found]
    return found


def match_ids(role: str, tables: list[Loaded]) -> None:
    """Give each id one spelling across `tables`, of which the first is the list to match against."""
    tables = [table for table in tables if role in table.frame]
    if len(tables) < 2:
        return
    first = tables[0]
    for table in tables[1:]:
        _use_codes_if_they_match(role, table, first)
        _use_codes_if_they_match(role, first, table)
    known = set(first.frame[role].cat.categories)
    padded: dict[str, str] = {}
    for table in tables[1:]:
        own = set(table.frame[role].cat.categories)
        matched = matches(own, known, role)
        for label, (difference, found) in matched.items():
            if len(found) > 1:
                raise InputError(
                    f"{table.source}: the {role} '{label}' could be {' or '.join(map(repr, found[:5]))} of "
                    f"{first.source}. Spell it as it is spelled there."
                )
            has_its_zeros = label.isdigit() and (len(label) > len(found[0]) or not found[0].isdigit())
            if has_its_zeros and difference == ZEROS and found[0] not in own:
                padded[found[0]] = label
        respell(table, role, {label: found[0] for label, (_, found) in matched.items()})
        for difference in dict.fromkeys(difference for difference, _ in matched.values()):
            examples = [f"'{label}' as '{found[0]}'" for label, (how, found) in matched.items() if how == difference]
            table.findings.notes.append(
                f"{table.source}: {len(examples):,} {role} id(s) match {first.source} only apart from {difference}, "
                f"and were matched so ({listing(examples, 2)})."
            )
    for table in tables:
        respell(table, role, padded)


def _use_codes_if_they_match(role: str, table: Loaded, other: Loaded) -> None:
    """A labelled id is read as its label. The other table may have the codes, or other labels for them."""
    codes = {label: str(as_id(code)) for label, code in table.findings.codes.get(role, {}).items()}
    if not codes:
        return
    theirs = {_as_number(label) or label for label in other.frame[role].cat.categories}
    own = table.frame[role].cat.categories
    if sum(codes.get(label) in theirs for label in own) > sum((_as_number(label) or label) in theirs for label in own):
        respell(table, role, codes)
        table.findings.notes.append(f"{table.source}: {role} ids were matched to {other.source} by their codes.")


def twins(labels: Iterable[str]) -> list[list[str]]:
    """The groups of labels that differ only in case, spaces, leading zeros or ".0"."""
    plain = {label: _as_number(label) or _folded(label) for label in labels}
    if len(set(plain.values())) == len(plain):
        return []
    groups: dict[str, list[str]] = {}
    for label, key in plain.items():
        groups.setdefault(key, []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def join_twins(role: str, table: Loaded) -> None:
    """Two spellings of one system, segment or period are one. Facilities and areas may really differ so."""
    if role not in table.frame or not (groups := twins(table.frame[role].cat.categories.tolist())):
        return
    example = " and ".join(map(repr, groups[0][:2]))
    if role in ("facility", "area"):
        table.findings.warnings.append(
            f"{table.source}: {role} ids such as {example} count as different ones. If they are the same, spell them "
            "alike."
        )
        return
    counts = table.frame[role].value_counts()
    usual = {label: max(group, key=lambda one: (counts[one], -len(one), one)) for group in groups for label in group}
    respell(table, role, usual)
    table.findings.notes.append(
        f"{table.source}: {role}s such as {example} were treated as two spellings of the same id."
    )


def respell(table: Loaded, role: str, spelling: Mapping[str, str]) -> None:
    if spelling:
        ids = table.frame[role].cat
        respelled = as_ids(pd.Series([*(spelling.get(label, label) for label in ids.categories), None], dtype=object))
        table.frame[role] = respelled.take(ids.codes.to_numpy())
