import numpy as np
from hypothesis import given, strategies as st

from lumimage.model.conditions import Conditions, matching_points, tracks


def points(voltage, current=None, suns=1.0, kelvin=298.0, time=np.nan):
    voltage = np.array(voltage, float)
    current = np.array(np.full(voltage.size, np.nan) if current is None else current, float)
    return Conditions.from_columns(voltage, current, "mA/cm²", np.full(voltage.size, suns), kelvin, time)


@given(st.permutations(range(12)), st.sampled_from([0.001, 0.002, 0.05]))
def test_the_order_of_a_sweep_does_not_matter(order, step):
    voltage = 0.3 + step * np.arange(12)
    pairs = matching_points(points(voltage), points(voltage[order] + 2e-4))
    assert [order[pairs[i]] for i in range(12)] == list(range(12))


def test_open_circuit_matches_though_voc_has_fallen():
    assert matching_points(points([0, 0.6, 0.71], [35, 30, 0]), points([0.69, 0.6], [0, 28])) == {1: 1, 2: 0}


def test_equal_extracted_currents_are_no_match():
    assert matching_points(points([0.1], [35]), points([0.3], [35])) == {}


def test_the_held_current_goes_before_a_voltage_that_happens_to_agree():
    before, after = points([0.64, 0.66], [-3, -6], 0.0), points([0.62, 0.64], [-3, -6], 0.0)
    assert matching_points(before, after) == {0: 0, 1: 1}


def test_the_way_back_matches_the_way_back():
    there_and_back = np.array([0.5, 0.6, 0.7, 0.6, 0.5])
    pairs = matching_points(points(there_and_back), points(there_and_back + np.array([4, 4, 0, 0, 0]) * 1e-4))
    assert pairs == {i: i for i in range(5)}


def test_series_match_by_time_and_by_temperature():
    bare = [np.nan] * 4
    early, late = (
        points(bare, time=np.array([0, 60, 120, 180])),
        points(bare[:3], time=np.array([1000, 1118, 1600])),
    )
    assert matching_points(early, late) == {0: 0, 2: 1}
    rising, falling = (
        points(bare, kelvin=np.array(one)) for one in ([200, 250, 300, 320], [301, 249, 230, 200])
    )
    assert matching_points(rising, falling) == {0: 3, 1: 1, 2: 0}


def followed(voltage, current, **more):
    found = tracks(points(voltage, current, time=np.arange(len(voltage)), **more))
    return [(track.points, track.held) for track in found]


def test_a_time_series_is_followed_under_each_of_its_conditions():
    assert followed([0.7, 0, 0.69, 0, 0.68, 0], [0, 35, 0, 35, 0, 34]) == [
        ((0, 2, 4), True),
        ((1, 3, 5), True),
    ]
    assert followed([0.5, 0.6, 0.5, 0.6], [34, 30, 33, 27]) == [((0, 2), True), ((1, 3), True)]
    assert followed([0.66, 0.65, 0.64], [-20, -20, -20], suns=0.0) == [((0, 1, 2), True)]


def test_maximum_power_tracking_is_one_track_that_is_not_held():
    assert followed(0.6 - 0.001 * np.arange(30), 32 - 0.1 * np.arange(30)) == [(tuple(range(30)), False)]


def test_a_drifting_lamp_starts_no_new_track():
    bare = [np.nan] * 6
    assert followed(bare, None, suns=np.linspace(1, 0.9, 6)) == [(tuple(range(6)), False)]
    assert followed(bare, None, suns=np.array([1, 0.5, 1.01, 0.5, 0.99, 0.5])) == [
        ((0, 2, 4), True),
        ((1, 3, 5), True),
    ]
