"""The Caveat: a limit on a number, which goes wherever the number does."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Caveat:
    """What a reader must know in order to read a number rightly. Attach it with `Measure.with_caveat`.

    Tables hold it in their columns `caveat` and `bound`, briefs print it beside the number, and it is among the
    scenario's messages.

    Parameters
    ----------
    text
        Whole sentences: the cause and, if there is one, the remedy.
    bound
        "at least" if the true change is the number or more, and "at most" if it is the number or less. The number is
        then printed as a bound, and a sweep does not rank it ahead of a case whose number is known.
    is_warning
        Whether it makes the number unsafe to quote by itself. Otherwise it is a note.

    Examples
    --------
    >>> Caveat("Some patients have no other option.", bound="at least").is_warning
    True
    """

    text: str
    bound: Literal["at least", "at most"] | None = None
    is_warning: bool = True
    _stranded: float = 0.0
    """The patients whom the number leaves out because the scenario leaves them no option."""
    _segment: str = ""
    """Whose it is, while the segments are being added up."""
