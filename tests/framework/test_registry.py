import sys

import pytest
from typer.testing import CliRunner

import caremarket as cm
from caremarket.cli.commands import app
from caremarket.registry import registry
from tests.helpers import CLOSURE, LOGIT, metric, write_study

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


@pytest.mark.parametrize(("order", "is_built_in"), [("", True), ("(trylast=True)", True), ("(tryfirst=True)", False)])
def test_only_a_tryfirst_hook_takes_over_a_built_in_name(tmp_path, order, is_built_in):
    source = PLUGIN.format(name="logit", result=None).replace("@cm.hookimpl", f"@cm.hookimpl{order}")
    path = tmp_path / f"rival_{len(order)}.py"
    path.write_text(source)
    registry().add(path)
    assert (registry().entries("estimators")["logit"].origin == "caremarket") == is_built_in
    assert any("'logit'" in problem for problem in registry().problems) == ("trylast" not in order)


def test_a_hook_wrapper_can_filter_what_the_others_list(tmp_path):
    lines = [
        "import caremarket as cm",
        "@cm.hookimpl(wrapper=True)",
        "def caremarket_metrics():",
        "    return [[metric for metric in metrics if metric.name != 'loci'] for metrics in (yield)]",
    ]
    (tmp_path / "filtering.py").write_text("\n".join(lines))
    registry().add(tmp_path / "filtering.py")
    assert "hhi" in registry().items("metrics") and "loci" not in registry().items("metrics")


FROM_A_LOGIT = 'cm.fit("logit", market, utility="{}")'


def test_an_edited_plugin_is_fitted_again(tmp_path):
    study, plugin = write_study(tmp_path, '[models.m]\nestimator = "mine"\n'), tmp_path / "edited.py"
    terms = []
    for utility in ("distance", "distance + quality"):
        registry.cache_clear()
        plugin.write_text(PLUGIN.format(name="mine", result=FROM_A_LOGIT.format(utility)))
        registry().add(plugin)
        terms.append(list(cm.run(study, tmp_path / "out").tidy()["term"]))
    assert terms == [["distance"], ["distance", "quality"]]


def test_a_fit_that_cannot_be_saved_still_answers(tmp_path):
    result = f"(fit := {FROM_A_LOGIT.format('distance')}).replace(demand=Odd.around(fit.demand, extra=len))"
    source = PLUGIN.format(name="mine", result=result) + "\nclass Odd(cm.WrappedDemand):\n    extra: object\n"
    (tmp_path / "unsaved.py").write_text(source)
    registry().add(tmp_path / "unsaved.py")
    results = cm.run(write_study(tmp_path, f'[models.m]\nestimator = "mine"\n{CLOSURE}'), tmp_path / "out")
    assert "It was not saved" in results.fits["m"].warnings[-1]
    assert metric(results.effects["closure"], "volume")["H01"] < 0


def test_help_lists_an_estimators_options():
    assert "facility_effects : default False" in cm.estimator("logit", utility="distance").__doc__
