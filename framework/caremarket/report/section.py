"""A section of the report."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Section:
    """`blocks` are shown in order: text as a paragraph, a DataFrame as a table, and a matplotlib Figure as a picture.

    A pair `(caption, table or figure)` gets a caption. All text is escaped. Sections are sorted by `order`; the
    built-in ones run from 0 to 60, and the appendix is 100.
    """

    title: str
    blocks: Sequence[Any]
    order: float = 70
