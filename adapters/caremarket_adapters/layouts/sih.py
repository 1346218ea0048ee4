"""Brazil's SIH records of admissions, with their codes as DATASUS has them or decoded to words."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

import caremarket as cm

_RENEWAL = 5  # the value of IDENT on a record that extends a long stay
# Patterns for the words that a decoded file has in place of each code.
_KINDS_OF_RECORD = {"longa": _RENEWAL, "principal|normal|inicial": 1, "continua": 3}
_AGE_UNITS = {"centena|100": 5, "dia": 2, "m[eê]s": 3, "ano": 4, "hora|ignorad": 0}
_DEATHS = {"^(sim|s|com [oó]bito|[oó]bito)$": 1, "^(n[aã]o|n|sem [oó]bito)$": 0}
# COD_IDADE gives the unit of IDADE: days, months, years, or years above 100.
_YEARS_ABOVE_100 = 5
_YEARS_IN_UNIT = {2: 1 / 365.25, 3: 1 / 12, 4: 1.0, _YEARS_ABOVE_100: 1.0}


def _codes(values: pd.Series, words: Mapping[str, int]) -> np.ndarray:
    """SIH's numeric codes, from a column of codes or of words that match the patterns in `words`."""

    def code(label: object) -> float:
        text = str(label).strip().lower()
        if re.fullmatch(r"[\d.]*", text):
            return float(text.strip(".") or "nan")
        found = next((number for pattern, number in words.items() if re.search(pattern, text)), None)
        if found is None:
            raise cm.InputError(f"{values.name} is '{label}', which is neither one of SIH's codes nor a word for one.")
        return found

    positions, labels = pd.factorize(values)
    return np.array([*map(code, labels), np.nan])[positions]


def adapt(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The records with `age_years` added and renewals of long stays dropped, and notes on what was done."""
    names = {name.upper(): name for name in frame}
    if {"IDADE", "COD_IDADE"} <= set(names) and "age_years" not in frame:
        unit = pd.Series(_codes(frame[names["COD_IDADE"]], _AGE_UNITS))
        age = pd.to_numeric(frame[names["IDADE"]].astype(object), errors="coerce").to_numpy(float)
        years = age * unit.map(_YEARS_IN_UNIT) + 100 * (unit == _YEARS_ABOVE_100)
        frame = frame.assign(age_years=(years // 1).to_numpy())
    if "IDENT" not in names:
        return frame, []
    renewed = _codes(frame[names["IDENT"]], _KINDS_OF_RECORD) == _RENEWAL
    if not renewed.any():
        return frame, []
    records = frame["_tally"].to_numpy() if "_tally" in frame else np.ones(len(frame))
    notes = [
        f"{cm.patient_count(records[renewed].sum())} records renew a long stay (IDENT = 5) and are not new "
        "admissions, so they are left out."
    ]
    if "MORTE" in names:
        frame = _with_later_deaths(frame, names, renewed, notes)
    return frame[~renewed], notes


def _with_later_deaths(
    frame: pd.DataFrame, names: dict[str, str], renewed: np.ndarray, notes: list[str]
) -> pd.DataFrame:
    """The records with each death on a renewal copied to its admission, which has the same number N_AIH."""
    outcome = frame[names["MORTE"]]
    died = renewed & (_codes(outcome, _DEATHS) == 1)
    if not died.any():
        return frame
    if "N_AIH" not in names:
        notes.append(
            f"{cm.patient_count(died.sum())} deaths are on those records, and without N_AIH they cannot be traced to "
            "their admissions. MORTE omits them."
        )
        return frame
    stay = frame.groupby([names["N_AIH"], names["CNES"]], observed=True).ngroup().fillna(-1).to_numpy()
    admissions = ~renewed & np.isin(stay, stay[died & (stay >= 0)])
    notes.append(f"{cm.patient_count(admissions.sum())} deaths on those records were carried to their admissions.")
    if untraced := (died & ~np.isin(stay, stay[admissions])).sum():
        notes.append(f"{cm.patient_count(untraced)} more are of stays that began before these files, and are left out.")
    return frame.assign(**{names["MORTE"]: outcome.mask(admissions, outcome[died].iloc[0])})
