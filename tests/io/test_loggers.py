import pandas as pd
import pytest

import pymc_reservoir as pr


@pytest.mark.parametrize(
    "text",
    [
        "Date/time;Pressure[kPa];Temp[°C]\n2024/03/14 13:00:00;101,5;9\n",
        'Plot\n"#","Date Time, GMT+01:00","Abs Pres, kPa (S/N: 12345)"\n1,03/14/24 01:00 PM,101.5',
        "Zeitpunkt\tKanal 1 [kPa]\tKanal 2 [V]\n14. März 2024 13:00\t101.5\t3.6\n",
        "LEVEL\nUNIT: kPa\nTEMPERATURE\nUNIT: C\nTime,Date,LEVEL\n13:00,14-Mar-24,101.5\n",
        "TOA5,site\nTIMESTAMP,RECORD,Lvl,Baro\nTS,RN,kPa,kPa\n2024-03-14 13:00:00,1,101.5,99\n",
        "Date,Note\n2024-03-01,reset\n\nDate,Time,Pressure (kPa)\n20240314,13:00,101.5\n",
    ],
)
def test_layouts_of_other_makers(saved, text):
    series = pr.read_logger(saved(text, "cp1252"))
    assert series.to_dict() == {pd.Timestamp("2024-03-14 13:00"): 101.5}
    assert series.attrs["unit"] == "kPa"


def test_two_channels_need_a_choice(saved):
    path = saved("Date,Pressure (mWS),Depth (ft)\n2024-03-14 13:00,2,3\nEND OF FILE\n")
    with pytest.warns(pr.FileWarning, match="line 3.*END OF FILE"):
        assert pr.read_logger(path, "pressure", unit="kPa").iloc[0] == pytest.approx(19.6133)
    path = saved("Date,Pressure (mWS),Depth (ft)\n2024-03-14 13:00,2,3\n")
    with pytest.raises(pr.SetupError, match=r"line 1.*column="):
        pr.read_logger(path)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2024-02-28,8:00,1\n2024-02-30,8:00,1", "line 3.*calendar"),
        ("2024-02-28,8:00,1\n2024-02-28,25:00,1", "line 3.*time of day"),
        ("2024-02-28,0830,1", "line 2.*time of day"),
        ("16/11/23,8:00,1", "line 2.*dayfirst="),
        ("13/01/2024,8:00,1\n01/14/2024,8:00,1", "line 2.*dayfirst="),
    ],
)
def test_doubtful_dates(saved, rows, message):
    with pytest.raises(pr.SetupError, match=message):
        pr.read_logger(saved("Date,Time,Level\n" + rows))


def test_a_stated_date_format(saved):
    path = saved("Date,Time,Level\n16/11/23,8:00,1\n")
    assert pr.read_logger(path, date_format="%y/%m/%d %H:%M").index[0].date().year == 2016


@pytest.mark.filterwarnings("ignore:.*the clock stands still")
@pytest.mark.parametrize(
    ("name", "count", "unit", "last_time", "last_value"),
    [
        ("solinst_decimal_comma.csv", 10, "cm", "2016-11-23 21:15", 1812.59),
        ("solinst_edge.csv", 200, "cm", "2017-05-05 14:45", 1920.85),
        ("solinst_slug_test.csv", 188, "m", "2016-07-29 15:04:47", 13.9107),
        ("sts_dln70.txt", 197, "mWS", "2013-09-09 10:08:22", 10.19),
    ],
)
def test_real_exports(field_data, name, count, unit, last_time, last_value):
    series = pr.read_logger(field_data / "loggers" / name)
    assert (series.count(), series.attrs["unit"]) == (count, unit)
    assert (series.index[-1], series.iloc[-1]) == (pd.Timestamp(last_time), last_value)


def test_a_real_export_with_no_pressure(field_data):
    path = field_data / "loggers" / "insitu_winsitu_aquatroll600.csv"
    with pytest.raises(pr.SetupError, match="line 82: there is no pressure or level channel"):
        pr.read_logger(path)
    series = pr.read_logger(path, column="Temperature")
    assert (len(series), series.index[0]) == (124, pd.Timestamp("2016-05-23 15:31:50"))
