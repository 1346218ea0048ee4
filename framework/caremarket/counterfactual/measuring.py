"""One metric on one model's contrasts: at the estimates, or at a block of draws. Its failure costs only that metric."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from caremarket.components.response import Response
from caremarket.counterfactual.metrics import tally
from caremarket.counterfactual.metrics.conversion import as_sums, is_by_facility
from caremarket.counterfactual.metrics.metric import Measure, Metric
from caremarket.counterfactual.metrics.sums import Sums
from caremarket.counterfactual.scenario import Request
from caremarket.counterfactual.states.contrast import Contrast
from caremarket.counterfactual.states.draws import Contrasts
from caremarket.errors import CannotAnswer, CaremarketError

log = logging.getLogger("caremarket")

Key = tuple[Any, ...]
"""What a Sums is matched by, between draws and between segments."""


def measure(request: Request, contrasts: Contrasts, warnings: list[str]) -> dict[Key, Sums]:
    """What a metric yields until it ends or fails. A refusal becomes a note, and any other failure a warning.

    Only a metric that takes all draws may be given more than one.
    """
    contrast = contrasts.first
    subject = contrasts if request.metric._takes_all_draws else contrast
    found: list[Sums] = []
    try:
        for yielded in request.metric.measure(subject, *request.arguments):
            found.append(as_sums(yielded, contrast))
    except CannotAnswer as error:
        contrast.notes.append(f"{request.label}: {error}.")
        contrasts.setting.unanswered.add(request.label)
    except MemoryError:
        raise
    except Exception as error:
        log.debug("A metric failed", exc_info=error)
        cause = str(error) if isinstance(error, CaremarketError) else f"{type(error).__name__}: {error}"
        warnings.append(f"The metric {request.label} failed ({cause.rstrip('.')}). The other metrics are not affected.")
        contrasts.setting.unanswered.add(request.label)
    return _by_key(request, _with_groups(found, contrast))


def _by_key(request: Request, found: Iterable[Sums]) -> dict[Key, Sums]:
    seen: Counter[Key] = Counter()
    by_key = {}
    for sums in found:
        name = sums.name
        by_key[request.label, seen[name], *name] = sums
        seen[name] += 1
    return by_key


def _with_groups(found: list[Sums], contrast: Contrast) -> Iterator[Sums]:
    """Each of them, followed by its groups of facilities if it has only a row for each facility."""
    groupings = [grouping for grouping in contrast._setting.groupings if grouping.of == "facilities"]
    names = {grouping.by for grouping in groupings}
    grouped = {sums.metric for sums in found if sums.table == "groups" and str(sums.keys.get("by")) in names}
    for sums in found:
        yield sums
        metric = sums.metric
        if not groupings or metric is None or metric in grouped or not is_by_facility(sums.table, sums.keys, contrast):
            continue
        if not sums.adds or sums.repeats_peers:
            contrast.notes.append(f"{metric} is not given by group, since it has no aggregation rule.")
            continue
        for grouping in groupings:
            keys = tally.group_keys(metric, grouping)
            yield sums.grouped("groups", keys, grouping.codes[contrast.listed], len(grouping.names))


def _of_the_response(contrast: Contrast) -> Iterator[Measure]:
    response = contrast._setting.response
    before, after = contrast.before.equilibrium, contrast.after.equilibrium
    assert response is not None and before is not None and after is not None
    for name, values in after.values.items():
        yield Measure.by_facility(name, contrast, before.values[name], values)
    yield from response.measure(contrast)


def with_response(requests: Sequence[Request], response: Response | None) -> list[Request]:
    """The requests, and last the Response's own metrics."""
    if response is None:
        return list(requests)
    return [*requests, Request(Metric("responses", _of_the_response))]


def has_same_rows(one: Sums, other: Sums) -> bool:
    """Whether two with the same key have the same rows in the same order, and the same kind of numbers."""
    if one.size != other.size or (one.before is None) != (other.before is None):
        return False
    if (one.after.base is None) != (other.after.base is None):
        return False
    labels = zip(one.keys.values(), other.keys.values(), strict=True)
    return all(a is b or isinstance(a, str) or np.array_equal(a, b) for a, b in labels)
