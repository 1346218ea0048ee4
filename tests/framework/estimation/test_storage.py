import json
import zipfile

import pytest

import caremarket as cm


def rewritten(fit, path, edit):
    fit.save(path)
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, edit(content.decode()) if name == "fit.json" else content)
    return path


def test_a_loaded_fit_answers_new_scenarios(tmp_path, market, with_effects):
    loaded = cm.load(rewritten(with_effects, tmp_path / "fit.zip", str))
    assert (
        cm.simulate(market, [cm.Close("H02")], loaded, draws=10)
        .tidy()
        .equals(cm.simulate(market, [cm.Close("H02")], with_effects, draws=10).tidy())
    )


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: json.dumps(json.loads(text) | {"format": 99}), "Upgrade caremarket"),
        (lambda text: text.replace("caremarket.LogitDemand", "subprocess.Popen"), "which no loaded plugin has"),
        (lambda text: text[:50], "damaged"),
    ],
)
def test_a_file_that_cannot_be_opened_is_explained(tmp_path, plain, edit, message):
    with pytest.raises(cm.InputError, match=message):
        cm.load(rewritten(plain, tmp_path / "fit.zip", edit))
