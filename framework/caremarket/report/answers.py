"""One scenario's rows in one segment or in their total, as a brief reads them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from caremarket.counterfactual.effect import Effect
from caremarket.report.lead import Lead, choose_lead, choose_lead_of_total
from caremarket.report.view import View


def has_moved(rows: pd.DataFrame) -> pd.Series:
    """Whether each row's change is more than a solver's rounding."""
    return rows["change"].abs() > 1e-6 * (1 + rows["baseline"].abs().fillna(0))


@dataclass(frozen=True)
class Answers:
    view: View
    scenario: str

    def table(self, name: str, **where: object) -> pd.DataFrame:
        return self.view.table(name, scenario=self.scenario, **where)

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.view.labelled(self.table("scenarios"))

    @cached_property
    def totals(self) -> pd.DataFrame:
        return self.rows[self.rows["facility"] == ""]

    @cached_property
    def lead(self) -> Lead:
        choose = choose_lead_of_total if self.view.is_total else choose_lead
        return choose(self.view, self.scenario, list(dict.fromkeys(self.rows["model"])))

    @property
    def effect(self) -> Effect:
        return self.view.results.effects[self.scenario]

    def total(self, metric: str) -> pd.Series | None:
        """The lead's row about the whole market, unless it has none or that is masked."""
        rows = self.totals[(self.totals["model"] == self.lead.model) & (self.totals["metric"] == metric)]
        return None if rows["change"].isna().all() else rows.iloc[0]

    def by_facility(self, metric: str, model: str | None = None) -> pd.DataFrame:
        rows = self.rows[(self.rows["model"] == (model or self.lead.model)) & (self.rows["metric"] == metric)]
        return rows[rows["facility"] != ""].set_index("facility")

    def by_area(self, metric: str) -> pd.DataFrame:
        """The lead's rows that are not masked."""
        rows = self.table("areas", model=self.lead.model, metric=metric)
        return rows.dropna(subset="change").set_index("area") if len(rows) else rows

    @cached_property
    def closed(self) -> pd.Index:
        volumes = self.by_facility("volume")
        return volumes.index[(volumes["value"] == 0) & (volumes["baseline"] > 0)]

    @property
    def is_merger(self) -> bool:
        return bool((self.totals["metric"] == "wtp").any())

    def diversions(self, level: str, model: str | None = None) -> pd.DataFrame:
        rows = self.table("diversions", model=model or self.lead.model, level=level)
        return rows.dropna(subset="estimate")

    @cached_property
    def between_parties(self) -> pd.DataFrame:
        """The diversions from one merging system to another, largest first."""
        rows = self.diversions("system")
        return rows[self.are_parties(rows)].sort_values("estimate", ascending=False)

    def are_parties(self, diversions: pd.DataFrame) -> pd.Series:
        """For each diversion between systems, whether both are parties to one merger."""
        found = pd.Series(False, diversions.index)
        for systems in self.effect._mergers:
            found |= diversions["source"].isin(systems) & diversions["target"].isin(systems)
        return found & (diversions["source"] != diversions["target"])

    def destinations(self, model: str | None = None) -> pd.Series:
        """The share of the displaced who go to each facility, or to none, over all the facilities that close."""
        rows = self.diversions("facility", model)
        baseline = self.by_facility("volume", model)["baseline"]
        rows = rows[rows["source"].isin(self.closed)]
        patients = rows["estimate"] * rows["source"].map(baseline)
        displaced = baseline[rows["source"].unique()].sum()
        return (patients.groupby(rows["target"]).sum() / displaced).sort_values(ascending=False)
