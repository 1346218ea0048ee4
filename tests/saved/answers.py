"""A saved fit's estimates, and its answers to a closure. As a script: answers.py FIT.zip OUT.csv."""

import sys
from pathlib import Path

import pandas as pd

import caremarket as cm

KINDS = ("patients", "facilities", "areas")
COLUMNS = ["metric", "facility", "value", "lower", "upper"]


def market_of(folder):
    return cm.Market(*(folder / f"{kind}.csv.gz" for kind in KINDS))


def answers(path):
    fit = cm.load(path)
    using = {"fit": fit}
    if fit.offers == ("Quality",):
        using["choice"] = cm.load(path.with_name("logit.zip"))
    table = cm.simulate(market_of(path.parent), [cm.Close("H01")], using, draws=5).tidy()
    table = table[table["metric"].str.match("volume$|surplus$|adverse")]
    estimates = fit.estimates.rename(columns={"block": "metric", "term": "facility", "estimate": "value"})
    return pd.concat([part[COLUMNS] for part in (table, estimates) if len(part)])


if __name__ == "__main__":
    answers(Path(sys.argv[1])).to_csv(sys.argv[2], index=False)
