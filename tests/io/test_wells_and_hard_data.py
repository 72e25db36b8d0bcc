import numpy as np
import pytest

import pymc_reservoir as pr

pytestmark = pytest.mark.filterwarnings("error::pymc_reservoir.FileWarning")


def test_wells_with_their_rates(saved):
    rates = pr.read_rates(saved("well,time (h),rate (bbl/d)\nP,12,0\nP,0,100\n"), time_unit="d")
    path = saved("Name;X (ft);Y (ft);Radius (in);Skin\nP;10;20,5;6;-1\nO;30;40;;\n")
    producer, observer = pr.read_wells(path, rates=rates, length_unit="ft")
    assert (producer.x, producer.y, producer.skin) == (10, 20.5, -1)
    assert producer.radius == pytest.approx(0.5)
    assert producer.history().tolist() == [[0, 100], [0.5, 0]]
    assert observer == pr.Well("O", 30, 40)


@pytest.mark.parametrize(
    ("unit", "cubic_metres_a_day"),
    [("bbl/d", 0.158987295), ("L/s", 86.4), ("m³/h", 24), ("gpm", 5.45099297), ("m3 s-1", 86400)],
)
def test_rate_units(saved, unit, cubic_metres_a_day):
    rates = pr.read_rates(saved(f"well,rate ({unit})\nP,1\n"), rate_unit="m3/day")
    assert rates == {"P": pytest.approx(cubic_metres_a_day)}


def test_rates_by_test_and_by_column(saved):
    path = saved("test,well,time,rate\nA,P,0,1\nA,P,5,0\nB,P,0,2\n")
    assert pr.read_rates(path) == {"P": {"A": [(0, 1), (5, 0)], "B": [(0, 2)]}}
    path = saved("date,P rate,Q rate\n2 Mar 2024,1,-2\n")
    assert pr.read_rates(path, start="2024-03-01", time_unit="d") == {"P": [(1, 1)], "Q": [(1, -2)]}


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        ("read_wells", "well,x,y\nA,1,2\nA,3,4\n", "line 3.*twice"),
        ("read_wells", "well,x,y,radius\nA,1,2,-1\n", "line 2.*positive"),
        ("read_wells", "well,x_m,y_m,radius_cm\nA,1,2,5\n", "line 1.*length_unit="),
        ("read_rates", "well,time,rate\nA,1,2\nA,1,3\n", "line 3.*second rate"),
        ("read_rates", "well,time,rate\nA,-1,2\n", "line 2.*before time 0"),
        ("read_rates", "time,A,B\n0,1,2\n1,,3\n", "line 3.*no value"),
        ("read_hard_data", "x,y,perm\n1,2,3\n", "line 1.*columns="),
        ("read_hard_data", "x,y,value,sd\n1,2,3,-1\n", "line 2.*negative"),
    ],
)
def test_refusals(saved, reader, text, message):
    with pytest.raises(pr.SetupError, match=message):
        getattr(pr, reader)(saved(text))


def test_a_misspelt_column_is_not_dropped_in_silence(saved):
    path = saved("well,x,y,radios\nA,1,2,0.1\n")
    with pytest.warns(pr.FileWarning, match="radios"):
        pr.read_wells(path)
    assert pr.read_wells(path, ignore=["radios"])[0].radius is None
    assert pr.read_wells(path, columns={"radius": "radios"})[0].radius == 0.1


def test_hard_data(saved):
    path = saved("Easting_km,y_m,depth_m,k (darcy),sd (mD),core\n1,2,3,0.5,20,a\n4,5,6,2,,b\n")
    table = pr.read_hard_data(path, columns={"value": "k"}, unit="md", length_unit="m")
    assert list(table) == ["x", "y", "z", "value", "sd", "core"]
    expected = [[1000, 2, 3, 500, 20], [4000, 5, 6, 2000, np.nan]]
    np.testing.assert_allclose(table.iloc[:, :5], expected)


def test_lauswiesen(field_data):
    wells = pr.read_wells(field_data / "lauswiesen" / "wells.csv")
    assert [well.name for well in wells] == ["B1", "B2", "B3", "B4", "B5"]
    assert {well.radius for well in wells} == {0.0762}
    rates = pr.read_rates(field_data / "lauswiesen" / "tests.csv")
    assert list(rates) == ["B2", "B3", "B4", "B5"]
    assert rates["B3"] == {"B3": 0.00594}
