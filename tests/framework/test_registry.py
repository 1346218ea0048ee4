import sys

import pytest
from typer.testing import CliRunner

import caremarket as cm
from caremarket.cli.commands import app
from caremarket.registry import registry
from tests.helpers import LOGIT, metric, write_study

pytestmark = pytest.mark.usefixtures("fresh_registry")

PLUGIN = """
import caremarket as cm

class Mine(cm.Estimator):
    name = {name!r}
    offers = ("Demand",)
    def fit(self, market):
        return {result}

@cm.hookimpl
def caremarket_estimators():
    return [Mine]
"""


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A distribution with a sound plugin, one that takes a used name, and one that cannot be imported."""
    modules = {
        "cm_sound": PLUGIN.format(name="mine", result=None),
        "cm_twin": PLUGIN.format(name="logit", result=None),
        "cm_broken": "1 / 0",
    }
    for name, source in modules.items():
        (tmp_path / f"{name}.py").write_text(source)
    info = tmp_path / "extras-1.2.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: extras\nVersion: 1.2\n")
    (info / "entry_points.txt").write_text("[caremarket]\n" + "".join(f"{name} = {name}\n" for name in modules))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in modules:
        sys.modules.pop(name, None)


def test_broken_and_duplicate_plugins_are_named_and_the_rest_load(installed):
    entries = registry().entries("estimators")
    assert (entries["mine"].origin, entries["mine"].version, entries["logit"].origin) == ("extras", "1.2", "caremarket")
    broken, twin = registry().problems
    assert "extras:cm_broken" in broken and "ZeroDivisionError" in broken and "extras:cm_twin" in twin


def test_third_party_loading_can_be_switched_off(installed, monkeypatch):
    monkeypatch.setenv("CAREMARKET_NO_PLUGINS", "1")
    assert "mine" not in registry().items("estimators") and "logit" in registry().items("estimators")
    assert "cm_sound" not in sys.modules


@pytest.mark.parametrize("result", ["None", "cm.Fit(converged=True)", "1 / 0"])
def test_a_one_file_plugin_that_misbehaves_costs_no_other_model(tmp_path, monkeypatch, result):
    monkeypatch.delitem(sys.modules, "one_file", raising=False)
    (tmp_path / "one_file.py").write_text(PLUGIN.format(name="mine", result=result))
    arguments = [
        "run",
        str(write_study(tmp_path, LOGIT + '[models.m]\nestimator = "mine"')),
        "--out",
        str(tmp_path / "out"),
    ]
    assert CliRunner().invoke(app, arguments).exit_code == 2  # a study file alone loads no code
    done = CliRunner().invoke(app, [*arguments, "--plugin", str(tmp_path / "one_file.py")])
    assert (
        done.exit_code == 1 and "Model m failed" in done.output and (tmp_path / "out" / "fits" / "choice.zip").exists()
    )


def test_registering_from_a_notebook(market, plain):
    class Halve(cm.Change):
        name = "halve"
        variable: str

        def apply(self, market):
            return market.with_adjusted(self.variable, scale=0.5)

    def largest(contrast):
        yield cm.Measure.total("largest", contrast.before.volumes.max(), contrast.after.volumes.max())

    for _ in range(2):
        cm.register(Halve)
        cm.register(cm.Metric("largest", largest))
    effect = cm.simulate(market, [Halve("quality")], plain, draws=0)
    assert metric(effect, "largest", "value")[""] == metric(effect, "volume", "value").drop("").max()
    with pytest.raises(cm.InputError, match="has that name"):
        cm.register(cm.Metric("volume", largest))
