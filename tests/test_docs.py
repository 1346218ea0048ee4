"""The manual's code runs, and the manual names all that a user can ask for."""

import re
import subprocess
import sys
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest

import caremarket as cm
from caremarket import hooks
from caremarket.demo import write_demo
from caremarket.formula.syntax import FUNCTIONS
from caremarket.ingest.table import PATIENT_SETTINGS, ROLES
from caremarket.registry import registry
from caremarket.study.spec import Comparison, Scenario, Settings, parse_change
from caremarket.tables.reader import ReadOptions
from caremarket.testing import simulate_market
from tests.mixing_table import mixing_table

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
MANUAL = "\n".join(PAGES.values())


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def builtin(kind):
    return {name: entry.item for name, entry in registry().entries(kind).items() if entry.origin == "caremarket"}


def missing(names, text=MANUAL):
    return [name for name in names if not re.search(rf"`(cm\.|\[)?{re.escape(name)}[`(\]]", text)]


END_OF_SAMPLE = "-- end of sample --"
NUMBER = r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?"


def shown_outputs(page):
    """For each Python sample, the text block that follows it at once, or None."""
    found = re.finditer(r"```python\n.*?```\n(?:\n```text\n(.*?)```)?", PAGES[page], re.DOTALL)
    return [match[1] for match in found]


def assert_same_output(printed, shown):
    """The words must agree. A number may differ by one in its last digit, as rounding does between machines."""
    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split(), printed
    for actual, expected in zip(re.findall(NUMBER, printed), re.findall(NUMBER, shown), strict=True):
        actual, expected = (Decimal(text.replace(",", "")) for text in (actual, expected))
        assert abs(actual - expected) <= Decimal(1).scaleb(expected.as_tuple().exponent), printed


def test_an_outdated_output_is_noticed():
    assert_same_output("volume  1,204.51", "volume 1,204.50")
    for outdated in ("volume 1,204.48", "share 1,204.51", "volume"):
        with pytest.raises(AssertionError):
            assert_same_output("volume 1,204.51", outdated)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_samples_run_and_print_what_the_manual_shows(page, tmp_path):
    code = "".join(f"{block}\nprint({END_OF_SAMPLE!r})\n" for block in blocks(page, "python"))
    (tmp_path / "sample.py").write_text(code, encoding="utf-8")
    command = ["-m", "pytest", "-q", "-s", "sample.py"] if "def test_" in code else ["sample.py"]
    done = subprocess.run([sys.executable, *command], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    for printed, shown in zip(done.stdout.split(END_OF_SAMPLE)[:-1], shown_outputs(page), strict=True):
        if shown is not None:
            assert_same_output(printed, shown)


def test_every_printed_output_follows_its_sample():
    for page in PAGES:
        assert len(blocks(page, "text")) == sum(shown is not None for shown in shown_outputs(page)), page.name


@pytest.mark.slow
def test_the_python_pages_calls_pass_a_type_checker(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "sample.py").write_text("\n".join(blocks(ROOT / "docs" / "python.md", "python")), encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "sample.py"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_toml_samples_have_valid_options():
    samples = [tomllib.loads(block) for page in PAGES for block in blocks(page, "toml")]
    models = [
        model for sample in samples for model in sample.get("models", {}).values() if model["estimator"] != "gravity"
    ]
    made = {registry().get("estimators", model.pop("estimator"))(**model).name for model in models}
    assert made >= set(builtin("estimators"))
    scenarios = [Scenario(**keys) for sample in samples for keys in sample.get("scenarios", {}).values()]
    assert all(parse_change(change) for scenario in scenarios for change in scenario.changes)


def test_the_first_study_runs(tmp_path):
    names = {"facility": "hospital", "area": "zip", "count": "cases"}
    for file, table in zip(["flows", "hospitals", "zips"], simulate_market().tables.values(), strict=True):
        table.rename(columns=names).to_csv(tmp_path / f"{file}.csv", index=False)
    (tmp_path / "study.toml").write_text("draws = 5\n" + blocks(ROOT / "docs" / "first-study.md", "toml")[0])
    assert cm.run(tmp_path / "study.toml").status == 0


@pytest.mark.slow
@pytest.mark.parametrize("guide", ["closure", "merger", "quality"])
def test_the_guides_run_on_the_demos_files(guide, tmp_path):
    study = write_demo(tmp_path)
    study.write_text("draws = 5\n" + blocks(ROOT / "docs" / "guides" / f"{guide}.md", "toml")[0])
    results = cm.run(study, tmp_path / "results")
    assert results.status == 0
    assert not [m for effect in results.effects.values() for m in effect.messages if "The metric" in m.text]


@pytest.mark.parametrize("name", sorted(builtin("estimators")))
def test_each_estimators_page_has_its_options(name):
    pages = [text for path, text in PAGES.items() if path.parent.name == "methods" and f'estimator = "{name}"' in text]
    options = {
        key: field
        for key, field in builtin("estimators")[name].model_fields.items()
        if key not in cm.Estimator.model_fields
    }
    assert not missing(options, "\n".join(pages))
    assert all(field.description for field in options.values())


def test_every_key_hook_metric_and_public_name_is_in_the_manual():
    options = [Settings, Scenario, Comparison, ReadOptions, cm.ChoiceSet, cm.Estimator]
    names = [key for kind in options for key in kind.model_fields] + [
        role for roles in ROLES.values() for role in roles
    ]
    names += [name for kind in ("estimators", "changes", "metrics", "readers") for name in builtin(kind)]
    names += [name for name in vars(hooks) if name.startswith("caremarket_")]
    assert not missing([*names, *PATIENT_SETTINGS, *FUNCTIONS])
    assert not [name for name in cm.__all__ if not re.search(rf"(cm\.|`){name}\b", MANUAL)]


def test_the_mixing_table_is_the_registrys():
    assert mixing_table() in MANUAL, f"Put this in docs/choosing.md:\n{mixing_table()}"


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), f"{page.name} links to {target}"
            if anchor:
                headings = [
                    re.sub(r"[^\w -]", "", h).lower().replace(" ", "-")
                    for h in re.findall(r"^#+ (.*)", PAGES[path], re.M)
                ]
                assert anchor in headings, f"{page.name} links to {target}#{anchor}"
