import errno
import subprocess
import sys

import pandas as pd
import pytest

import caremarket as cm
from caremarket.runner import folder
from caremarket.testing import simulate_market
from tests.helpers import CLOSURE, LOGIT, write_study

SECOND = """
[models.second]
estimator = "logit"
utility = "far"
facility_effects = true
[variables]
far = "log(1 + distance)"
"""
COLUMNS = {
    "estimates": "model block term estimate std_error lower upper segment",
    "facilities": "model quantity facility period estimate std_error lower upper segment",
    "scenarios": "scenario model metric facility period baseline value change lower upper segment",
    "diversions": "scenario model level source target estimate lower upper segment",
    "diagnostics": "model name value segment",
}


def contents(path):
    return {file.relative_to(path): file.read_bytes() for file in path.rglob("*") if file.is_file()}


def test_the_tables_have_their_columns_even_when_empty(tmp_path):
    assert cm.run(write_study(tmp_path), tmp_path / "out").status == 0
    for name, columns in COLUMNS.items():
        assert list(pd.read_csv(tmp_path / "out" / "tables" / f"{name}.csv"))[: len(columns.split())] == columns.split()


def test_every_problem_is_reported_at_once_and_nothing_is_written(tmp_path):
    body = (
        LOGIT.replace("quality", "qualty")
        + '[models.b]\nestimator = "logti"\n'
        + CLOSURE.replace("H01", "H99")
        + "[choice_set]\nradius = 5\n"
    )
    with pytest.raises(cm.InputError) as error:
        cm.run(write_study(tmp_path, body, "sede = 1"), tmp_path / "out")
    for expected in ("'seed'", "'radius_km'", "'logit'", "'quality'", "unknown facility 'H99'"):
        assert expected in str(error.value)
    assert not (tmp_path / "out").exists()


def test_one_failed_model_costs_no_other(tmp_path):
    results = cm.run(
        write_study(tmp_path, LOGIT + '[models.bad]\nestimator = "logit"\nutility = "distance + age"\n' + CLOSURE),
        tmp_path / "out",
    )
    assert results.status == 1 and set(results.tidy("scenarios")["model"]) == {"choice"}
    assert "is constant within every patient" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("models", "status"), [("", 0), ('models = ["choice"]', 1)])
def test_no_answer_is_a_note_unless_the_scenario_named_the_model(tmp_path, models, status):
    results = cm.run(
        write_study(tmp_path, f"{LOGIT}[scenarios.wait]\n{models}\nchanges = [{{ shift = {{ wait = 1 }} }}]\n")
    )
    assert results.status == status and results.tidy("scenarios").empty
    assert "never used 'wait'" in results.effects["wait"].messages[0].text


def test_a_second_run_refits_only_what_changed(tmp_path):
    out = tmp_path / "out"
    assert cm.run(write_study(tmp_path, LOGIT + SECOND + CLOSURE), out).reused == ()
    first = contents(out / "tables")
    assert cm.run(tmp_path / "study.toml", out).reused == ("choice", "second") and contents(out / "tables") == first
    assert cm.run(write_study(tmp_path, LOGIT + SECOND.replace("1 + ", "2 + ")), out).reused == ("choice",)
    assert not (out / "tables" / "areas.csv").exists()
    (out / "fits" / "choice.zip").write_bytes(b"damaged")
    assert cm.run(tmp_path / "study.toml", out).reused == ("second",)
    table = pd.read_csv(tmp_path / "facilities.csv")
    table.assign(quality=table["quality"] * 2).to_csv(tmp_path / "facilities.csv", index=False)
    assert cm.run(tmp_path / "study.toml", out).reused == ("second",)
    assert cm.run(write_study(tmp_path, simulation=simulate_market(seed=1)), out).reused == ()


def test_a_run_never_overwrites_what_it_did_not_write(tmp_path):
    study, out = write_study(tmp_path), tmp_path / "out"
    out.mkdir()
    (out / "notes.txt").write_text("mine")
    cm.run(study, out)
    (out / "report.html").write_text("edited")
    before = contents(out)
    with pytest.raises(cm.InputError, match=r"report\.html, which caremarket did not write, or which was edited"):
        cm.run(study, out)
    assert contents(out) == before and (out / "notes.txt").read_text() == "mine"


def test_a_full_disk_leaves_earlier_results_whole(tmp_path, monkeypatch):
    out = tmp_path / "out"
    cm.run(write_study(tmp_path), out)
    before, write = contents(out), folder.write_atomically

    def full(path, content):
        if "report" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(folder, "write_atomically", full)
        with pytest.raises(OSError, match="No space"):
            cm.run(write_study(tmp_path, LOGIT + CLOSURE), out)
    assert contents(out) == before
    assert cm.run(tmp_path / "study.toml", out).reused == ("choice",)


def test_a_killed_run_resumes(tmp_path):
    study, out = write_study(tmp_path, LOGIT + SECOND), tmp_path / "out"
    script = (
        "import os, pathlib, sys, caremarket\n"
        "replace = pathlib.Path.replace\n"
        "pathlib.Path.replace = lambda a, b: os._exit(9) if b.name == 'second.zip' else replace(a, b)\n"
        "caremarket.run(*sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", script, study, out]).returncode == 9
    assert cm.run(study, out).reused == ("choice",)
    assert not list(out.rglob("*partial"))


def test_small_counts_are_masked_in_all_that_is_shared(tmp_path):
    simulation = simulate_market()
    rows = simulation.patients.query("facility != 'H03'")
    extra = pd.DataFrame(
        {"area": ["00001", "00001"], "facility": ["H03", "Unknown"], "age": 0, "died": 0, "count": [7, 9]}
    )
    small = type(simulation)(pd.concat([rows, extra]), simulation.facilities, simulation.areas, {})
    results = cm.run(
        write_study(tmp_path, SECOND + CLOSURE, "suppress_below = 11\ndraws = 10", small), tmp_path / "out"
    )
    scenarios = pd.read_csv(tmp_path / "out" / "tables" / "scenarios.csv").set_index("facility")
    assert scenarios.loc["H03", ["baseline", "value", "change", "lower", "upper"]].isna().all(axis=None)
    assert scenarios.loc["H02", "baseline"].notna().all()
    assert results.tidy("sample")["observed_patients"].isna().tolist() == [False, True]
    assert "&lt;11" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for sheet in pd.read_excel(tmp_path / "out" / "tables.xlsx", sheet_name=None).values():
        counts = sheet.filter(regex="observed|baseline").astype(float)
        assert not counts.round(3).isin([7, 9]).any(axis=None)
    assert (
        results.mask.text("7 patients are stranded, of 1,200 patients")
        == "fewer than 11 patients are stranded, of 1,200 patients"
    )


def test_a_run_answers_only_the_scenarios_that_changed(tmp_path, monkeypatch):
    from caremarket.runner import run

    asked, answer = [], run.answer
    monkeypatch.setattr(
        run, "answer", lambda models, question: asked.append(question.label) or answer(models, question)
    )
    sweep = '[scenarios.best]\nsweep = { over = "close", values = ["H02", "H03"], rank = "surplus" }\n'

    def answered(body, out="out", settings=""):
        asked.clear()
        results = cm.run(write_study(tmp_path, body, settings), tmp_path / out)
        return len(asked), results

    first = answered(LOGIT + sweep)
    before = contents(tmp_path / "out")
    again = answered(LOGIT + sweep)
    assert (first[0], again[0]) == (1, 0) and contents(tmp_path / "out") == before
    for name, table in first[1].tables.items():
        pd.testing.assert_frame_equal(again[1].tables[name], table)

    assert answered(LOGIT + sweep + CLOSURE)[0] == 1
    assert answered(LOGIT + sweep + CLOSURE, "fresh")[0] == 2
    assert contents(tmp_path / "out") == contents(tmp_path / "fresh")
    for kept in (tmp_path / "out" / "fits" / "kept").iterdir():
        kept.write_bytes(b"damaged")
    assert answered(LOGIT + sweep + CLOSURE)[0] == 2
    assert answered(LOGIT + sweep + CLOSURE.replace("H01", "H04"))[0] == 1
    assert answered(LOGIT.replace("distance", "log(1 + distance)") + sweep)[0] == 1
    assert answered(LOGIT + sweep, settings="suppress_below = 11")[0] == 1
