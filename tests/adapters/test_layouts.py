import pytest

import caremarket as cm


def test_hospital_service_area_file(tmp_path):
    path = tmp_path / "hsaf.csv"
    path.write_text(
        "MEDICARE_PROV_NUM,ZIP_CD_OF_RESIDENCE,TOTAL_DAYS_OF_CARE,TOTAL_CHARGES,TOTAL_CASES\n"
        "010001,03301,90,500000,15\n010001,03302,*,*,*\n010005,03301,70,410000,12\n"
    )
    with pytest.raises(cm.InputError, match="row 3: 'TOTAL_CASES' is suppressed"):
        cm.Market(path)
    market = cm.Market(cm.Table(path, suppressed="drop"))
    assert dict(zip(market.facility_ids, market.volumes, strict=True)) == {"010001": 15, "010005": 12}
    assert "1 suppressed counts were left out" in market.notes[0]
    assert list(cm.Market(cm.Table(path, suppressed=5)).volumes) == [20, 12]


def test_sih_admissions(tmp_path):
    path = tmp_path / "rd.csv"
    path.write_text(
        "cnes;munic_res;IDENT;COD_IDADE;IDADE\n0000011;410010;1;4;63\n0000011;410010;5;4;63\n0000029;410020;1;3;18\n0000029;410020;1;5;2\n"
    )
    market = cm.Market(path)
    assert list(market.facility_ids) == ["0000011", "0000029"]
    assert list(market.patients["age_years"]) == [63, 1, 102]
    assert "1 records renew a long stay" in market.notes[0]
