"""Public file layouts, recognised by their column names. A role that the study maps itself is left as it is."""

from __future__ import annotations

from typing import TYPE_CHECKING

import caremarket as cm

if TYPE_CHECKING:
    import pandas as pd


def _adapt_sih(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    from caremarket_adapters.layouts.sih import adapt

    return adapt(frame)


HOSPITAL_SERVICE_AREA = cm.Reader(
    "cms_hospital_service_area",
    columns=("MEDICARE_PROV_NUM", "ZIP_CD_OF_RESIDENCE", "TOTAL_CASES"),
    roles={"facility": "MEDICARE_PROV_NUM", "area": "ZIP_CD_OF_RESIDENCE", "count": "TOTAL_CASES"},
)
SIH = cm.Reader(
    "datasus_sih",
    columns=("CNES", "MUNIC_RES"),
    roles={"facility": "CNES", "area": "MUNIC_RES", "facility_area": "MUNIC_MOV"},
    uses=("IDADE", "COD_IDADE", "IDENT"),
    adapt=_adapt_sih,
    uses_for={"MORTE": ("N_AIH",)},
)


@cm.hookimpl
def caremarket_readers() -> list[cm.Reader]:
    return [HOSPITAL_SERVICE_AREA, SIH]
