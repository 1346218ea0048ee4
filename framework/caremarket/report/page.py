"""The report as one HTML file that needs no network. All text from the data is escaped."""

from __future__ import annotations

import base64
import functools
import hashlib
import io
import logging
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import resources
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from caremarket.registry import registry
from caremarket.report.blocks import Bullets, Cards, Caution, Code, Fold, Heading, Note, OfScenario, Page
from caremarket.report.figures import STYLE
from caremarket.report.words import number

if TYPE_CHECKING:
    from caremarket.report.section import Section
    from caremarket.study.results import Results

_MOST_ROWS = 80
# The core's sections that show no scenario and nothing of the run itself, so that a run can keep them for the next.
_OF_THE_MODELS = ("sample", "quality", "common_units", "prediction", "estimates")
_KINDS = {Heading: "heading", Caution: "caution", Note: "note", Code: "code"}
_A_NUMBER = r"(?s)([≥≤]? ?[-+−<]?[\d∞][\d,.e+-]*%?†?( to \S+)?(\n.*)?|masked|)"
Keep = Callable[[str, str | None, Callable[[], Any]], Any]
"""Given a part's name, its scenario if it shows one, and how to render it: the part, perhaps from an earlier run."""
log = logging.getLogger("caremarket")


class _Rendered(NamedTuple):
    order: float
    title: str
    blocks: list[dict[str, Any]]
    is_open: bool = False


@contextmanager
def figure_style() -> Iterator[None]:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # the browser draws the text, in its own fonts
        yield


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    is_number = pd.api.types.is_number(value) and not pd.api.types.is_bool(value)
    return number(float(value)) if is_number else str(value)


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):  # it labels the rows
        frame = frame.rename_axis([name or "" for name in frame.index.names]).reset_index(allow_duplicates=True)
    rows = [list(map(_text, row)) for row in frame.head(_MOST_ROWS).itertuples(index=False, name=None)]
    numeric = [k > 0 and all(re.fullmatch(_A_NUMBER, row[k]) for row in rows) for k in range(frame.shape[1])]
    columns = ["\n".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    return {"kind": "table", "columns": columns, "rows": rows, "numeric": numeric, "more": len(frame) - len(rows)}


def _figure(figure: Figure) -> dict[str, Any]:
    image = io.BytesIO()
    figure.savefig(image, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return {"kind": "figure", "image": encoded, "width": round(100 * figure.get_figwidth())}


def _blocks(blocks: Iterable[Any], results: Results, keep: Keep) -> list[dict[str, Any]]:
    rendered = []
    for block in blocks:
        if isinstance(block, OfScenario):
            rendered += keep(block.part, block.scenario, functools.partial(_made, block, results, keep))
        else:
            rendered.append(_block(block, results, keep))
    return rendered


def _made(block: OfScenario, results: Results, keep: Keep) -> list[dict[str, Any]]:
    return _blocks(block.make(), results, keep)


def _block(block: Any, results: Results, keep: Keep) -> dict[str, Any]:
    if isinstance(block, Fold | Page):
        inner = _blocks(block.blocks, results, keep)
        return (
            {"kind": "fold", "title": block.title, "blocks": inner}
            if isinstance(block, Fold)
            else {"kind": "page", "blocks": inner}
        )
    caption, block = block if isinstance(block, tuple) else ("", block)
    if isinstance(block, pd.DataFrame):
        return _table(block) | {"caption": caption}
    if isinstance(block, Figure):
        return _figure(block) | {"caption": caption}
    if isinstance(block, Bullets):
        return {"kind": "list", "sentences": block}
    if isinstance(block, Cards):
        return {"kind": "cards", "numbers": [number._asdict() for number in block]}
    if not isinstance(block, str):
        raise TypeError(f"a block must be text, a DataFrame or a Figure, not a {type(block).__name__}")
    text = results.mask.text(block) if isinstance(block, Caution | Note) else block
    return {"kind": _KINDS.get(type(block), "text"), "text": text}


def _section(make: Callable[[Results], Section | None], results: Results, keep: Keep) -> list[Any]:
    """Its order, title and blocks; nothing if it has nothing to show."""
    section = make(results)
    return [] if section is None else [section.order, section.title, _blocks(section.blocks, results, keep)]


def _sections(results: Results, keep: Keep) -> list[_Rendered]:
    """One that fails costs no other."""
    found = []
    for name, make in registry().items("report_sections").items():
        try:
            rendered = functools.partial(_section, make, results, keep)
            is_kept = name in _OF_THE_MODELS and registry().entries("report_sections")[name].origin == "caremarket"
            if section := keep(name, None, rendered) if is_kept else rendered():
                found.append(_Rendered(*section))
        except Exception as error:
            message = (
                f"The report's section '{name}' failed ({type(error).__name__}: {error}). The tables are not affected."
            )
            log.warning("Warning: %s", message, exc_info=log.isEnabledFor(logging.DEBUG))
            found.append(_Rendered(99, name, [{"kind": "caution", "text": message}], is_open=True))
    found.sort(key=lambda section: section.order)
    if not results.effects and len(found) > 1:  # with no brief above it, the most needed section stands open
        found[1] = found[1]._replace(is_open=True)
    return found


def render(results: Results, keep: Keep = lambda part, scenario, make: make()) -> str:
    with figure_style():
        sections = _sections(results, keep)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("caremarket.report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    sort = resources.files("caremarket.report").joinpath("templates/sort.js").read_text(encoding="utf-8")
    return environment.get_template("report.html").render(
        title=results.study.settings.title or results.study.path.stem.replace("_", " ").capitalize(),
        sections=sections,
        sort=sort,
        sort_hash=base64.b64encode(hashlib.sha256(sort.encode()).digest()).decode(),
    )
