"""Public file layouts, known by their column names. A role that the study maps itself is left as it is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import caremarket as cm

if TYPE_CHECKING:
    import pandas as pd

# SIH's COD_IDADE gives the unit of IDADE: days, months, years, or years above 100. Each maps to a factor and a base.
_AGE_UNITS = {2: (1 / 365.25, 0), 3: (1 / 12, 0), 4: (1, 0), 5: (1, 100)}


def _adapt_sih(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    import pandas as pd

    columns = {
        name.upper(): pd.to_numeric(frame[name].astype(object), errors="coerce")
        for name in frame
        if name.upper() in SIH.uses
    }
    notes = []
    if {"IDADE", "COD_IDADE"} <= set(columns) and "age_years" not in frame:
        factor, base = (columns["COD_IDADE"].map({code: unit[k] for code, unit in _AGE_UNITS.items()}) for k in (0, 1))
        frame = frame.assign(age_years=(columns["IDADE"] * factor + base) // 1)
    if "IDENT" in columns and (renewed := columns["IDENT"] == 5).any():
        count = frame["_tally"][renewed].sum() if "_tally" in frame else renewed.sum()
        notes.append(
            f"{count:,.0f} records renew a long stay (IDENT = 5) and are no new admission, so they are left out."
        )
        frame = frame[~renewed]
    return frame, notes


HOSPITAL_SERVICE_AREA = cm.Reader(
    "cms_hospital_service_area",
    columns=("MEDICARE_PROV_NUM", "ZIP_CD_OF_RESIDENCE", "TOTAL_CASES"),
    roles={"facility": "MEDICARE_PROV_NUM", "area": "ZIP_CD_OF_RESIDENCE", "count": "TOTAL_CASES"},
)
SIH = cm.Reader(
    "datasus_sih",
    columns=("CNES", "MUNIC_RES"),
    roles={"facility": "CNES", "area": "MUNIC_RES"},
    uses=("IDADE", "COD_IDADE", "IDENT"),
    adapt=_adapt_sih,
)


@cm.hookimpl
def caremarket_readers() -> list[cm.Reader]:
    return [HOSPITAL_SERVICE_AREA, SIH]
