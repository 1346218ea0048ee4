"""`suppress_below`: masking small counts in what a run writes for sharing, and whatever would reveal one.

A masked number is left blank, and its row is marked in a column `masked`. Which numbers are counts of patients is
declared with them, in `Quantity.counts_patients`, or by a column's name starting with "observed".
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from caremarket.counterfactual.effect import TOTALS
from caremarket.estimation.fit import Fit
from caremarket.estimation.tables import NUMBERS
from caremarket.market.market import Market
from caremarket.quantity import Quantity, fit_quantity, metric_quantity

_OUTCOME = [*NUMBERS, "value", "change", "share_changed", "forecast_lower", "forecast_upper"]
_GAPS = ["gap_to_best", "gap_lower", "gap_upper"]
_CASE = ["scenario", "model", "segment"]
_ROW_OF_A_TOTAL = (
    "scenario",
    "model",
    "metric",
    "facility",
    "area",
    "by",
    "group",
    "level",
    "source",
    "target",
    "case",
)
_OF_SCENARIOS = ("scenarios", "paths", "areas", "groups", "sweep")
# A net for the messages of plugins that do not use `patient_count`.
_PEOPLE = r"(?<![\w.,])(\d[\d,]*(?:\.\d+)?)(?= (?:\w+ )?(?:patients?|admissions?|people|events?|deaths?)\b)"

Keys = set[tuple[str, ...]]


def _among(table: pd.DataFrame, columns: list[str], keys: Keys) -> np.ndarray:
    if not keys or not set(columns) <= set(table):
        return np.zeros(len(table), dtype=bool)
    return pd.MultiIndex.from_frame(table[columns].astype(object)).isin(keys)


def _listed(table: pd.DataFrame, column: str, places: Keys) -> np.ndarray:
    """The rows about these places, each of which is a segment, a period and an id."""
    any_period: Keys = {(segment, name) for segment, _, name in places}
    in_any_period = _among(table, ["segment", column], any_period)
    if "period" not in table:
        return in_any_period
    has_period = table["period"].fillna("").to_numpy() != ""
    return np.where(has_period, _among(table, ["segment", "period", column], places), in_any_period)


def _keys(table: pd.DataFrame, columns: list[str]) -> Keys:
    return set(table[columns].itertuples(index=False, name=None))


class Mask:
    """`spared` are facilities whose count is not to be masked merely to cover another's, such as those that close."""

    def __init__(
        self, market: Market, threshold: float | None, spared: Iterable[str] = (), fits: Mapping[str, Fit] | None = None
    ) -> None:
        self.market = market
        self.threshold = threshold
        self.spared = set(spared)
        self.profiles = {name: fit.profile for name, fit in (fits or {}).items()}

    def _flags(self, table: pd.DataFrame, column: str, test: Callable[[Quantity], bool]) -> np.ndarray:
        """For each row, a test of what the name in a column means under the row's model."""
        describe = metric_quantity if column == "metric" else fit_quantity
        keys = pd.MultiIndex.from_frame(table[["model", column]])
        distinct = keys.unique()
        flags = [test(describe(name, self.profiles.get(model))) for model, name in distinct]
        return np.array(flags, dtype=bool)[distinct.get_indexer(keys)]

    def _are_counts(self, table: pd.DataFrame, column: str) -> np.ndarray:
        """For each row, whether it is a number of patients. Shares are left to the counts from which they follow."""
        return self._flags(table, column, lambda quantity: quantity.counts_patients and quantity.unit != "share")

    def is_small(self, counts: np.ndarray | pd.Series) -> np.ndarray:
        values = np.asarray(counts, dtype=float)
        return (values > 1e-9) & (values < (self.threshold or 0) - 1e-6)

    def count(self, value: float) -> str:
        return f"<{self.threshold:g}" if self.is_small(np.array(value)) else f"{value:,.0f}"

    def text(self, sentence: str) -> str:
        """A message with its small numbers of patients masked."""

        def masked(found: re.Match[str]) -> str:
            is_small = self.is_small(np.array(float(found[1].replace(",", ""))))
            return f"fewer than {self.threshold:g}" if is_small else found[1]

        return re.sub(_PEOPLE, masked, sentence) if self.threshold else sentence

    def _cover(self, counts: pd.Series, hidden: np.ndarray, groups: list[pd.Series]) -> np.ndarray:
        """In each group whose hidden counts add up to a small one, which its total reveals: the next smallest."""
        exposed = self.is_small(counts.where(hidden, 0).groupby(groups).transform("sum"))
        candidates = counts.where(exposed & ~hidden & (counts > 1e-9))
        return (candidates.groupby(groups).rank(method="first") == 1).to_numpy()

    @functools.cached_property
    def _volumes(self) -> pd.DataFrame:
        parts = [
            pd.DataFrame(
                {
                    "period": part.facility_periods,
                    "facility": part.facility_ids,
                    "system": part.systems,
                    "count": part.volumes,
                }
            )
            for part in self.market.segments.values()
        ]
        return pd.concat(parts, keys=list(self.market.segments), names=["segment", "row"]).reset_index()

    @functools.cached_property
    def facilities(self) -> Keys:
        """Those with a small number of admissions."""
        return _keys(self._volumes[self.is_small(self._volumes["count"])], ["segment", "period", "facility"])

    @functools.cached_property
    def _covering(self) -> Keys:
        """The facilities whose volumes are masked only so that the total does not reveal a small one's."""
        volumes = self._volumes
        small = self.is_small(volumes["count"])
        counts = volumes["count"].where(small | ~volumes["facility"].isin(self.spared), 0)
        cover = self._cover(counts, small, [volumes["segment"], volumes["period"]])
        return _keys(volumes[cover], ["segment", "period", "facility"])

    @functools.cached_property
    def areas(self) -> Keys:
        """Those with a small number of admissions."""
        admitted = self.market.patients.dropna(subset="facility")
        counts = admitted.groupby(["segment", "period", "area"], observed=True)["count"].sum()
        return set(counts.index[self.is_small(counts)])

    def tables(self, tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """The tables as they may be shared. They are masked together, since one can reveal another's count."""
        if not self.threshold:
            return dict(tables)
        whole = {
            name: table.assign(segment=table["segment"].fillna("") if "segment" in table else "")
            for name, table in tables.items()
            if len(table) and name not in TOTALS
        }
        revealing = self._revealing(whole.get("scenarios"))
        few_events = self._with_few_events(whole.get("facilities"))
        stranded, covering = self._few_stranded(whole.get("scenarios"))
        masked = dict(tables)
        for name, table in whole.items():
            hidden = self._hidden(name, table)
            if name in ("facilities", "risk"):
                hidden |= _among(table, ["model", "segment", "facility"], few_events)
            outcomes = _among(table, _CASE, revealing) & (name != "solvers")
            outcomes |= self._reveal_stranded(name, table, stranded, covering)
            masked[name] = _blanked(table, hidden, outcomes)
        for name, parts in TOTALS.items():
            if len(tables.get(name, ())):
                masked[name] = self._total(tables[name], masked[parts])
        return {name: self._with_masked_caveats(table) for name, table in masked.items()}

    def _total(self, table: pd.DataFrame, parts: pd.DataFrame) -> pd.DataFrame:
        """A sum over segments, less the other segments' rows, would reveal one that is masked."""
        keys = [column for column in _ROW_OF_A_TOTAL if column in table and column in parts]
        hidden = _among(table, ["area"], {(area,) for _, _, area in self.areas})
        if "masked" not in parts:
            return _blanked(table, hidden, hidden)
        withheld = parts[parts["masked"]]
        without_baseline = withheld[withheld["baseline"].isna()] if "baseline" in parts else withheld
        hidden |= _among(table, keys, _keys(without_baseline, keys))
        return _blanked(table, hidden, _among(table, keys, _keys(withheld, keys)))

    def _with_masked_caveats(self, table: pd.DataFrame) -> pd.DataFrame:
        if "caveat" not in table or not len(table):
            return table
        texts = table["caveat"].fillna("")
        return table.assign(caveat=texts.map({text: self.text(text) for text in texts.unique()}))

    def table(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        return self.tables({name: table})[name]

    def _hidden(self, name: str, table: pd.DataFrame) -> np.ndarray:
        """The rows that hold a small count, or are about a place that has one."""
        observed = [column for column in table if column.startswith("observed")]
        hidden = _listed(table, "area", self.areas)
        for column in observed:
            hidden |= self.is_small(table[column])
        for column in ("facility", "source", "target"):
            hidden |= _listed(table, column, self.facilities)
        covering = _listed(table, "facility", self._covering)
        if name in _OF_SCENARIOS:
            counted = self._flags(table, "metric", lambda quantity: quantity.counts_patients)
            hidden |= self._over_all_segments(table, "metric")
            return hidden | (covering & counted) | self._small_in_a_scenario(name, table)
        if name == "facilities":
            hidden |= self._over_all_segments(table, "quantity")
            named_so = table["quantity"].str.contains("^observed|volume").to_numpy(bool)
            return hidden | (covering & (self._are_counts(table, "quantity") | named_so))
        if name == "shares" and {"market", "system", "observed"} <= set(table):
            return self._revealing_shares(table)
        if name == "diagnostics":
            named_so = table["name"].str.contains("patients|events").to_numpy(bool)
            return (self._are_counts(table, "name") | named_so) & self.is_small(table["value"])
        return hidden | (covering & bool(observed))

    def _revealing_shares(self, table: pd.DataFrame) -> np.ndarray:
        """The systems whose share of a market would give back a small count, or a masked facility's volume."""
        markets = [table[key] for key in (*_CASE, "market")]
        admissions = table["observed"].groupby(markets).transform("sum")
        volumes = self._volumes
        is_masked = _listed(volumes, "facility", self.facilities | self._covering)
        hidden = self.is_small(table["observed"]) | self.is_small(table["value"] * admissions)
        hidden |= _among(table, ["segment", "system"], _keys(volumes[is_masked], ["segment", "system"]))
        hidden |= self._cover(table["observed"].fillna(0), hidden, markets)
        # A merged system's share, less its other parties', is that of the hidden one.
        hides_a_party = (table["value"].isna() & hidden).groupby(markets).transform("any")
        return hidden | (hides_a_party & table["baseline"].isna()).to_numpy()

    def _over_all_segments(self, table: pd.DataFrame, column: str) -> np.ndarray:
        """The rates of a facility that is masked in any segment. One such as a shared occupancy counts them all."""

        def is_a_rate(quantity: Quantity) -> bool:
            return quantity.counts_patients and quantity.name != "share" and quantity.unit in ("share", "")

        masked: Keys = {(facility,) for _, _, facility in self.facilities | self._covering}
        return _among(table, ["facility"], masked) & self._flags(table, column, is_a_rate)

    def _small_in_a_scenario(self, name: str, table: pd.DataFrame) -> np.ndarray:
        counts = self._are_counts(table, "metric")
        small_baseline = counts & self.is_small(table["baseline"])
        hidden = small_baseline | (counts & self.is_small(table["value"]))
        if name not in ("areas", "groups"):
            return hidden
        # The areas, or the groups, add up to the whole market's row.
        split = [*_CASE, "by"] if name == "groups" else _CASE
        place = [*split, "group" if name == "groups" else "area"]
        sizes = table["baseline"].where(table["baseline"] > 0, table["value"]).where(counts, 0)
        cover = self._cover(sizes, hidden, [table[key] for key in (*split, "metric")])
        is_volume = (table["metric"] == "volume").to_numpy()
        small_places = _among(table, place, _keys(table[small_baseline & is_volume], place))
        masked_places = _among(table, place, _keys(table[(cover | hidden) & is_volume], place))
        revealing = self._flags(table, "metric", lambda quantity: quantity.counts_patients)
        return hidden | cover | small_places | (masked_places & revealing)

    def _revealing(self, scenarios: pd.DataFrame | None) -> Keys:
        """The answers whose changes add up to a small count: the others' gains when a small facility closes, say."""
        if scenarios is None:
            return set()
        volumes = scenarios[(scenarios["metric"] == "volume") & (scenarios["facility"] != "")]
        originals = volumes.assign(facility=volumes["facility"].str.replace(r" \(copy.*", "", regex=True))
        is_masked = _listed(originals, "facility", self.facilities | self._covering)
        is_copy = (originals["facility"] != volumes["facility"]).to_numpy()
        closes = ((volumes["value"] == 0) & (volumes["baseline"] > 0)).to_numpy()
        case = [volumes[key] for key in _CASE]
        closed = volumes["baseline"].where(is_masked & closes, 0).groupby(case).transform("sum")
        staying = volumes["baseline"].where(is_masked & ~closes, 0).groupby(case).transform("sum")
        reveals = self.is_small(closed) | ((closed > 0) & self.is_small(staying)) | (is_masked & is_copy)
        displaced = scenarios[(scenarios["metric"] == "displaced") & self.is_small(scenarios["value"])]
        return _keys(volumes[reveals], _CASE) | _keys(displaced, _CASE)

    def _with_few_events(self, facilities: pd.DataFrame | None) -> Keys:
        """With few events at a facility, its expected events, their ratio and its risk reveal the number."""
        if facilities is None:
            return set()
        quantity = facilities["quantity"]
        is_count = quantity.str.startswith("observed") & ~quantity.str.contains("ratio|rate|expected")
        return _keys(facilities[is_count & self.is_small(facilities["estimate"])], ["model", "segment", "facility"])

    def _few_stranded(self, scenarios: pd.DataFrame | None) -> tuple[Keys, Keys]:
        """The answers that leave a few unadmitted, and in each the facility whose gain is masked so that the sum is
        unknown.
        """
        if scenarios is None:
            return set(), set()
        are_not_admitted = scenarios["metric"].isin(["stranded", "admissions_lost", "displaced_untreated"])
        cases = _keys(scenarios[are_not_admitted & self.is_small(scenarios["value"].abs())], _CASE)
        gains = scenarios[_among(scenarios, _CASE, cases) & (scenarios["metric"] == "volume")]
        gains = gains[(gains["facility"] != "") & (gains["change"] >= self.threshold)]
        return cases, _keys(gains.sort_values("change").drop_duplicates(_CASE), [*_CASE, "facility"])

    def _reveal_stranded(self, name: str, table: pd.DataFrame, cases: Keys, covering: Keys) -> np.ndarray:
        concerned = _among(table, _CASE, cases)
        if name == "diversions":
            cover = _among(table, [*_CASE, "target"], covering) | (table["level"] == "system")
            return concerned & (cover | table["target"].isin(["stranded", "outside"])).to_numpy()
        if name not in _OF_SCENARIOS:
            return np.zeros(len(table), dtype=bool)
        is_total = table["facility"] == "" if "facility" in table else True
        is_volume = (table["metric"] == "volume") & (is_total | _among(table, [*_CASE, "facility"], covering))
        return concerned & (is_volume | table["metric"].isin(["share", "outside"])).to_numpy()


def _blanked(table: pd.DataFrame, hidden: np.ndarray, outcomes: np.ndarray) -> pd.DataFrame:
    """The `hidden` rows lose all their numbers, and the rows in `outcomes` all but their baseline."""
    observed = [column for column in table if column.startswith("observed")]
    derived = [column for column in table if observed and re.search("error|^estimate|^misplaced", column)]
    table = table.copy()
    for column in {*_OUTCOME, *_GAPS, *observed, *derived, "baseline"} & set(table):
        table[column] = table[column].astype(float).mask(hidden if column == "baseline" else hidden | outcomes)
    return table.assign(masked=hidden | outcomes)
