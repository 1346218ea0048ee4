import re
import shutil

import openpyxl
import pandas as pd
import pytest

import caremarket as cm
from caremarket.report.findings import _across
from caremarket.report.words import number, quoted
from caremarket.testing import simulate_market
from tests.helpers import CLOSURE, LOGIT, write_study

NAMES = [
    "<script>alert(1)</script>",
    "=1+1",
    r"50% $\alpha & \input{x} $",
    "St Mary's " + "Very " * 20 + "Long Hospital",
]
BODY = f"""{LOGIT}{CLOSURE}
[models.cells]
estimator = "cells"
layers = [["area"]]
[scenarios.merger]
changes = [{{ merge = ["S1", "S2"] }}]
[scenarios.growth]
changes = [{{ open = {{ facility = "New", lat = 40, lon = -78, quality = 1 }} }}, {{ clone = ["H01", "H02"] }}]
one_by_one = "quality"
[compare]
folds = 2
"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder, simulation = tmp_path_factory.mktemp("report"), simulate_market()
    simulation.facilities["name"] = NAMES * 2
    cm.run(write_study(folder, BODY, simulation=simulation), folder / "out")
    return folder / "out"


def test_names_stay_text(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "failed (" not in page
    cells = [
        cell for row in openpyxl.load_workbook(out / "tables.xlsx")["scenarios"] for cell in row if cell.value == "=1+1"
    ]
    assert cells and {cell.data_type for cell in cells} == {"s"}
    latex = (out / "latex" / "scenarios.tex").read_text(encoding="utf-8")
    assert r"50\% \$\textbackslash{}alpha \& \textbackslash{}input\{x\}" in latex and r"\input" not in latex


def test_the_report_opens_with_findings_and_ends_with_the_study(out):
    page = (out / "report.html").read_text(encoding="utf-8")
    order = [
        "All 2 models converged",
        "Willingness to pay for the merging parties",
        "Range across models",
        "Held-out patients",
        "SHA-256",
        "[models.cells]",
    ]
    assert [page.index(text) for text in order] == sorted(page.index(text) for text in order)


@pytest.mark.parametrize(
    ("value", "text"),
    [(1234.56, "1,235"), (0.012345, "0.0123"), (-9.996, "−10.0"), (3.0, "3"), (1e-13, "0"), (float("nan"), "")],
)
def test_sensible_digits(value, text):
    assert number(value) == text


@pytest.mark.parametrize("width", [1366, 375])
def test_in_a_browser(out, width):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    errors, requests = [], []
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser, args=quiet).new_page(
            viewport={"width": width, "height": 800}
        )
        page.on(
            "console", lambda message: errors.append(message.text) if message.type in ("error", "warning") else None
        )
        page.on("pageerror", errors.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((out / "report.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(
            "document.images.length > 4 && [...document.images].every(image => image.naturalWidth > 0)"
        )
        page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        table = page.locator("table", has_text="Forecast range").first
        table.get_by_role("button", name="Today").click()
        today = [float(text.replace(",", "")) for text in table.locator("td:nth-child(2)").all_inner_texts()]
        assert len(today) > 3 and today == sorted(today, reverse=True)
    assert not errors and [url for url in requests if not url.startswith("data:")] == [(out / "report.html").as_uri()]


def test_a_difference_is_put_down_to_the_models_that_show_it():
    rows = pd.DataFrame(
        [("low", 10, 0, 50), ("b", 20, 19, 21), ("c", 30, 29, 31), ("high", 40, 0, 80)],
        columns=["model", "change", "lower", "upper"],
    )
    spread, verdict = _across(rows, rows["change"]).split("; ")
    assert quoted("low") in spread and quoted("high") in spread
    assert verdict == f"{quoted('b', 'c')} differ by more than sampling error"
    assert _across(rows.iloc[1:3], rows["change"].iloc[1:3]).endswith("; they differ by more than sampling error")
    assert _across(rows.iloc[::3], rows["change"].iloc[::3]).endswith("whose intervals overlap")


def test_a_wide_closure_shows_diversion_from_the_largest_systems(tmp_path):
    simulation = simulate_market(facilities=16)
    closed = simulation.facilities.set_index("facility")["system"].iloc[:14]
    sizes = simulation.patients.groupby("facility")["count"].sum().groupby(closed).sum()
    body = f"""[models.logit]
estimator = "logit"
utility = "distance"
facility_effects = true
[scenarios.ban]
changes = [{{ close = {list(closed.index)} }}]
"""
    cm.run(write_study(tmp_path, body, simulation=simulation), tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert re.findall(r"Diversion from (S\d)", page) == list(sizes.nlargest(4).index) != ["S1", "S2", "S3", "S4"]
    assert "the 4 largest of 7 systems" in page
