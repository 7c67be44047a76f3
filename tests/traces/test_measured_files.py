"""Files in the styles that measurements come in. Each expected value is read off the file by eye."""

import bz2
import gzip
import json
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from mec_gym import load_scenario, read_trace

FILES = Path(__file__).parents[1] / "data" / "traces"
LEVELS = np.array([[-71.5, -88, -74], [-72, -90.25, -73], [-70, -87, -75.5], [-73, -89, -76]])
LINKS = ["uh", "ua", "ha"]
PACKETS = {"link_column": ["tx", "rx"], "value_column": "rssi"}
PANDAS = 10 * np.log10([[5.8e-10, 6.4e-11, 4.6e-10], [4.1e-10, 7.7e-11, 3.9e-10]])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_db(gains, decibels):
    assert gains.shape == np.shape(decibels)
    np.testing.assert_allclose(10 * np.log10(gains), decibels, atol=1e-9)


def written(text, name="trace.csv"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


def rows(pattern):
    return "".join(pattern.format(*row, i=i) + "\n" for i, row in enumerate(LEVELS))


@pytest.mark.parametrize(
    ("name", "options", "decibels"),
    [
        ("long", {"unit": "db", **PACKETS}, [[-71, -88, -74], [-72, -90, -73]]),
        ("long", {"unit": "db", "columns": ["2-3", "1-2", "1-3"], "rows": [1, 2], **PACKETS}, [[-73, -72, -90]]),
        ("pandas_header", {}, PANDAS),
        ("pandas_index", {}, PANDAS),
        ("pandas_index", {"columns": [1, 2, 3], "unit": "linear"}, PANDAS),
        ("path_loss", {"unit": "loss_db"}, [[-62, -82, -63], [-61, -80, -65]]),
        ("links_in_rows", {"unit": "db", "transpose": True, "rows": [3, 5]}, [[-90, -99, -92], [-94, -103, -96]]),
        ("links_in_rows", {"unit": "db", "transpose": False, "columns": [0, 1, 2], "rows": [0, 1]}, [[-92, -91, -93]]),
        ("units_in_cells", {"unit": "dbm", "transmit_dbm": 14}, [[-85, -102, -88], [-86, -104, -87]]),
        ("units_in_cells", {"transmit_dbm": [14, 14, 20]}, [[-85, -102, -94], [-86, -104, -93]]),
        ("one_link", {"columns": {"user_ap": "RSRP"}, "transmit_dbm": 15}, [[-94], [-96], [-99]]),
        ("one_link", {"columns": {"user_ap": 2}, "unit": "db", "time_column": "Timestamp"}, [[-81], [-84]]),
        ("latin1", {"columns": {"user_ap": "émetteur-borne"}, "unit": "db"}, [[-102], [-100.5]]),
        ("gbk", {"columns": {"helper_ap": "助手到基站(dB)", "user_helper": "用户到助手"}}, [[-92, -93], [-91, -95]]),
    ],
)
def test_samples(name, options, decibels):
    assert_db(read_trace(FILES / f"{name}.csv", **options), decibels)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("long", {"unit": "db"}, "link_column"),
        ("long", {"unit": "db", "columns": [0, 1, 2]}, "link_column"),
        ("long", {"unit": "db", "columns": ["1-2", "1-3", "3-2"], **PACKETS}, "Unknown link '3-2'.*1-2, 1-3, 2-3"),
        ("pandas_index", {"columns": [0, 1, 2]}, "row index"),
        ("spreadsheet_errors", {}, "row 3, column 'uh_db': the value is missing"),
        ("sentinel", {"unit": "db", "missing_values": [-200]}, "row 3, column 'a': the value is missing"),
        ("path_loss", {}, "loss_db"),
        ("path_loss", {"unit": "db"}, "loss_db"),
        ("links_in_rows", {"unit": "db"}, "transpose"),
        ("links_in_rows", {"unit": "db", "columns": [0, 1, 2]}, "transpose"),
        ("units_in_cells", {}, "transmit_dbm"),
        ("units_in_cells", {"unit": "amplitude"}, "'dbm' in its cells"),
        ("one_link", {"unit": "db"}, "user_ap"),
        ("gbk", {"columns": ["a", "b", "c"]}, "用户到基站"),
    ],
)
def test_samples_are_not_misread(name, options, message):
    with pytest.raises(ValueError, match=message):
        read_trace(FILES / f"{name}.csv", **options)


def test_marks_for_not_heard():
    with pytest.warns(UserWarning, match=r"missing_values. to \[-200\]"):
        read_trace(FILES / "sentinel.csv", unit="db")
    with pytest.warns(UserWarning, match="dead in 2 of 3"):
        gains = read_trace(FILES / "sentinel.csv", unit="db", missing_values=[-200], missing="dead")
    assert np.argwhere(gains == 0).tolist() == [[1, 0], [2, 1]]
    np.save("single.npy", np.float32([[-70, -80, -90], [-99.9, -81, -91]]))
    with pytest.warns(UserWarning, match="held"):
        assert_db(read_trace("single.npy", unit="db", missing_values=[-99.9], missing="hold")[1], [-70, -81, -91])


STYLES = {
    "a row of units": ("t,uh,ua,ha\ns,dB,dB,dB\n" + rows("{i},{},{},{}"), {"columns": LINKS, "unit": None}),
    "settings above": ("Model,N90\nSpan,0\nDATA\nt,uh,ua,ha\n" + rows("{i},{},{},{}"), {"columns": [1, 2, 3]}),
    "numbered links": ("time,12,13,23\n" + rows("{i},{},{},{}"), {"columns": [1, 2, 3]}),
    "only numbered links": ("12,13,23\n" + rows("{},{},{}"), {}),
    "empty columns": ("uh,,ua,note,ha,\n" + rows("{},,{},,{},"), {}),
    "R's row names": (
        '"uh" "ua" "ha"\n' + "".join(f'"{i + 1}" {a} {b} {c}\n' for i, (a, b, c) in enumerate(LEVELS)),
        {},
    ),
    "names with spaces": ("Link 1   Link 2   Link 3\n------   ------   ------\n" + rows("{}  {}  {}"), {}),
    "names on two lines": ('"A\n(dB)","B\n(dB)","C\n(dB)"\n' + rows("{},{},{}"), {"unit": None}),
    "spaces in dates": (rows("5 Jan 2024 10 00 0{i},gateway,{},{},{}"), {"columns": [2, 3, 4]}),
    "a log": (rows("2024-03-01 09:00:0{i},123 INFO rssi: {} {} {}"), {"columns": [4, 5, 6]}),
    "a network analyser": ("!CSV A.01\n\nBEGIN CH1_DATA\nuh,ua,ha\n" + rows("{},{},{}") + "END\n", {}),
    "settings and no header": (
        "Type;X;\nSpan;0;Hz\ny-Unit;dBm;\nValues;4;\n" + rows("{i};{};{};{};"),
        {"columns": [1, 2, 3]},
    ),
    "a name with no cells": (
        "Unit\tdB\tdB\tdB\nX0\t0\t0\t0\nX\tuh\tua\tha\tComment\n" + rows("{i}\t{}\t{}\t{}"),
        {"columns": [1, 2, 3]},
    ),
    "a printed frame": (pd.DataFrame(LEVELS, columns=LINKS).to_string(), {"columns": LINKS}),
    "initials in another order": ("h_ua,h_ha,h_uh\n" + rows("{1},{2},{0}"), {}),
    "joined files": ("uh,ua,ha\n" + rows("{},{},{}").replace("\n", "\nuh,ua,ha\n", 1), {}),
}


@pytest.mark.parametrize(("text", "options"), STYLES.values(), ids=STYLES)
def test_styles_of_text(text, options):
    assert_db(read_trace(written(text), **{"unit": "db"} | options), LEVELS)


def test_a_closing_row_of_means_is_left_out():
    with pytest.warns(UserWarning, match="left out row 6"):
        assert_db(read_trace(written("t;uh;ua;ha\n" + rows("{i};{};{};{}") + "Mean;-72;-89;-75"), LINKS, "db"), LEVELS)


@pytest.mark.parametrize(
    "text",
    [
        rows("{i},{},{}"),
        rows("170000000{i},{},{}"),
        "pkt,a,b\n7,40,41\n9,42,38\n",
        "distance,a,b\n7.5,40,41\n3,42,38\n",
        "1,2,62\n1,3,82\n2,3,63\n1,2,61\n1,3,80\n2,3,65\n",
    ],
)
def test_ids_counters_and_times_are_never_taken_silently(text):
    with pytest.raises(ValueError, match="too few with gains"):
        read_trace(written(text), unit="loss_db", offset_db=-100)
    with pytest.raises((UserWarning, ValueError), match="not gains"):
        read_trace("trace.csv", [0, 1, 2], "loss_db")


@pytest.mark.parametrize(
    "text", ["RSRP,RSRQ,RSSI\n-100,-10,-70\n", "x,y,rssi\n1.5,2.5,-70\n", "re,im,abs\n0.3,0.4,0.5\n"]
)
def test_three_quantities_are_not_three_links(text):
    with pytest.raises(ValueError, match="different quantities"):
        read_trace(written(text), unit="db", offset_db=-9)
    assert read_trace("trace.csv", [0, 1, 2], "db", offset_db=-9).shape == (1, 3)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("P (dBW)\n-100\n", {"unit": "dbm", "transmit_dbm": 20}, "`offset_db` to 30"),
        ("P (mW)\n1e-7\n", {}, "named as a power"),
        ("gain_db\n-70\n", {"unit": "amplitude", "offset_db": -100}, "named as decibels"),
        ("rssi\n-7150\n-7200\n", {"unit": "db"}, "hundredths"),
        ("rssi\n-71\n-72\n-7", {"unit": "db"}, "row 4.*cut short"),
    ],
)
def test_suspect_readings_get_a_warning(text, options, message):
    with pytest.warns(UserWarning, match=message):
        read_trace({"user_ap": written(text)}, **options)


@pytest.mark.parametrize("pattern", ["{}", "{i} {}", "{i}.5,{}", "{} dB"])
def test_a_file_for_each_link(pattern):
    names = [
        written("".join(pattern.format(level, i=i) + "\n" for i, level in enumerate(link)), f"{name}.txt")
        for name, link in zip(LINKS, LEVELS.T, strict=True)
    ]
    assert_db(read_trace(names, unit="db"), LEVELS)
    assert_db(read_trace({"helper_ap": "ha.txt", "user_ap": "ua.txt"}, unit="db"), LEVELS[:, 1:])


def test_one_column_keeps_its_decimal_commas_and_its_gaps():
    with pytest.warns(UserWarning, match="held the last value in 1 of 4"):
        gains = read_trace({"user_ap": written("RSSI\n-71,5\n-72,25\n\n-73,5\n")}, unit="db", missing="hold")
    assert_db(gains, [[-71.5], [-72.25], [-72.25], [-73.5]])
    assert_db(read_trace({"user_ap": written("Run 3\n1,62\n2,63\n3,61\n")}, unit="loss_db"), [[-62], [-63], [-61]])
    with pytest.raises(ValueError, match="row 2"):
        read_trace({"user_ap": written("rssi\nabout -71.5\n-72\n-73\n-70\n")}, unit="db")
    with pytest.raises(ValueError, match="one number or two"):
        read_trace({"user_ap": written("-71,5\n-72,25\n")}, unit="db")


UNEVEN = "t,link,rssi 0,a,-60 0.4,b,-70 0.5,c,-80 1,a,-61 2,a,-62 2.4,b,-71 2.6,c,-81 3,a,-63 4,a,-64 4.4,b,-72"


def test_packets_go_on_one_clock_or_in_turn():
    options = {"path": written(f"{UNEVEN} 4.5,c,-82".replace(" ", "\n")), "unit": "db", "link_column": "link"}
    # Ticks at 0.5, 2.5 and 4.5: the last link is first heard at 0.5, and the slowest report every 2.
    assert_db(read_trace(**options, time_column="t"), [[-60, -70, -80], [-62, -71, -80], [-64, -72, -82]])
    assert_db(read_trace(**options, time_column="t", time_step=4), [[-60, -70, -80], [-64, -72, -82]])
    with pytest.warns(UserWarning, match="5, 3, 3 readings.*time_column"):
        assert_db(read_trace(**options, value_column="rssi"), [[-60, -70, -80], [-61, -71, -81], [-62, -72, -82]])


def test_even_reports_at_large_times_are_each_used_once():
    levels = -60.0 - np.arange(3000) % 7
    np.save("even.npy", np.column_stack([1.7e9 + 0.1 * np.arange(3000), levels]))
    assert_db(read_trace("even.npy", {"user_ap": 1}, "db", time_column=0), levels[:, None])


def test_a_long_silence_is_reported():
    options = {"path": written("0,-70\n1,-71\n2,-72\n20,-73\n"), "columns": {"user_ap": 1}, "unit": "db"}
    with pytest.warns(UserWarning, match="7 of 21 blocks"):
        read_trace(**options, time_column=0)
    with pytest.warns(UserWarning, match="dropped 7 of 21"):
        assert_db(read_trace(**options, time_column=0, missing="drop")[-2:], [[-72], [-73]])


@pytest.mark.parametrize(
    "pattern", ["2024-03-01T09:00:0{i}Z", "09:00:0{i}.5", "13.03.2024 09:00:0{i}", "3/1/2024 9:0{i}"]
)
def test_times_as_text(pattern):
    text = "when;uh;ua;ha\n" + "".join(reversed(rows(pattern + ";{};{};{}").splitlines(keepends=True)))
    assert_db(read_trace(written(text), unit="db", time_column="when"), LEVELS)


@pytest.mark.parametrize(
    ("form", "step_s"),
    [
        ("%H:%M:%S", 1),
        ("%H:%M:%S:%f", 0.5),
        ("%H:%M", 60),
        ("%Y%m%d%H%M%S", 5),
        ("%b %d, %Y %H:%M:%S.%f000 CET", 1),
    ],
)
def test_times_pass_midnight(form, step_s):
    times = pd.Timestamp("2024-03-02") + pd.to_timedelta(step_s * np.arange(-2, 2), "s")
    pd.DataFrame(LEVELS, times.strftime(form), LINKS).to_csv("night.csv", index_label="when")
    assert_db(read_trace("night.csv", LINKS, "db", time_column="when", time_step=step_s), LEVELS)


def test_the_order_of_day_and_month_is_not_guessed():
    with pytest.raises(ValueError, match="day or the month"):
        read_trace(
            written("when;uh;ua;ha\n" + rows("1{i}/03/2024;{};{};{}").replace("13/", "09/")), LINKS, "db", time_column=0
        )


def test_amplitudes():
    assert_db(read_trace(written("3e-4+4e-4i,-1e-3,0.01j\n"), unit="amplitude"), 20 * np.log10([[5e-4, 1e-3, 1e-2]]))
    with pytest.raises(ValueError, match="must be 'amplitude'"):
        read_trace("trace.csv", unit="linear")
    with pytest.raises(ValueError, match="unit is ambiguous"):
        read_trace(written("amp1,amp2,amp3\n1e-4,2e-4,3e-4\n"))


def test_matlab_structs():
    amplitudes = 1j * 10 ** (LEVELS / 20)
    packets = np.array([(row[1], np.outer(h, [1, 10])) for row, h in zip(LEVELS, amplitudes, strict=True)], "O,O")
    packets.dtype.names = ("rssi", "csi")
    savemat("runs.mat", {"run": {"h": amplitudes, "note": "lab"}, "log": packets}, do_compression=True)
    savemat("vectors.mat", {"run": dict(zip(LINKS, LEVELS.T, strict=True)) | {"rate_hz": 4}})
    assert_db(read_trace("runs.mat", variable="run.h"), LEVELS)
    assert_db(read_trace("runs.mat", variable="log.csi[:, :, 1]"), LEVELS + 20)
    assert_db(read_trace("runs.mat", {"user_ap": "rssi"}, "db"), LEVELS[:, 1:2])
    assert_db(read_trace("vectors.mat", unit="db"), LEVELS)
    with pytest.raises(ValueError, match=r"\(4, 3, 2\).*log.csi\[:, :, 0\]"):
        read_trace("runs.mat", variable="log.csi")


def test_a_pandas_store_keeps_its_columns_in_order():
    with h5py.File("frame.h5", "w") as file:  # As `to_hdf` lays it out: one matrix for each type.
        frame = file.create_group("frame")
        frame.attrs.update(pandas_type=np.bytes_("frame"), nblocks=2)
        frame.update(axis0=np.array(LINKS, "S"), axis1=np.arange(4))
        frame.update(block0_items=np.array(["ua"], "S"), block0_values=LEVELS[:, 1:2])
        frame.update(block1_items=np.array(["uh", "ha"], "S"), block1_values=np.float32(LEVELS[:, ::2]))
    assert_db(read_trace("frame.h5", unit="db"), LEVELS)


@pytest.mark.parametrize("names", [LINKS, ["link1", "link2", "link3"], ["to_relay", "direct", "from_relay"]])
def test_the_alphabet_does_not_silently_order_data_sets(names):
    with h5py.File("links.h5", "w") as file:
        file.update(zip(names, LEVELS.T, strict=True))
    assert_db(read_trace("links.h5", names, "db"), LEVELS)
    if "direct" in names:
        with pytest.warns(UserWarning, match="alphabetical order, so direct, from_relay, to_relay"):
            read_trace("links.h5", unit="db")
    else:
        assert_db(read_trace("links.h5", unit="db"), LEVELS)


def test_packed_netcdf_numbers():
    with h5py.File("packed.nc", "w") as file:
        file["rssi"] = np.int16([*(4 * (LEVELS + 80)), [0, -999, 0]])
        file["rssi"].attrs.update(scale_factor=[0.25], add_offset=[-80.0], _FillValue=np.int16([-999]))
    with pytest.warns(UserWarning, match="dropped 1 of 5"):
        assert_db(read_trace("packed.nc", unit="db", missing="drop"), LEVELS)


def test_a_workbook_of_several_sheets():
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame(LEVELS, columns=LINKS).to_excel(book, sheet_name="indoor", startrow=2, startcol=1)
        pd.DataFrame(LEVELS - 9, columns=LINKS).to_excel(book, sheet_name="outdoor")
    assert_db(read_trace("book.xlsx", unit="db", variable="indoor"), LEVELS)
    with pytest.raises(ValueError, match=r"indoor, outdoor.*variable"):
        read_trace("book.xlsx", unit="db")


def test_other_kinds_are_refused_by_their_true_names():
    with zipfile.ZipFile("a.csv", "w") as archive:
        archive.writestr("inner.csv", rows("{},{},{}"))
    contents = {
        "zip archive": Path("a.csv").read_bytes(),
        "bzip2": bz2.compress(b"1,2,3"),
        "pickle": pickle.dumps(LEVELS),
        r"\.xls workbook": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600),
        "JSON": json.dumps(LEVELS.tolist(), indent=1),
        "HTML": gzip.compress(b"<!DOCTYPE html>\n<p>404, 1, 2</p>"),
        "binary data": LEVELS.tobytes(),
    }
    for name, content in contents.items():
        with pytest.raises(ValueError, match=f"trace.csv is .*{name}"):
            read_trace(written(content))


def test_limits_apply_to_the_unpacked_size(monkeypatch):
    with h5py.File("sparse.h5", "w") as file:
        file.create_dataset("h", (10**9, 3), float, chunks=True)
    with pytest.raises(ValueError, match="unpacks to 24,000,000,000 bytes"):
        read_trace("sparse.h5")
    zeros = np.zeros((3000, 3))
    np.savetxt("zeros.gz", zeros)
    np.savez_compressed("zeros.npz", zeros)
    savemat("zeros.mat", {"run": {"h": zeros}}, do_compression=True)
    pd.DataFrame(zeros).to_parquet("zeros.parquet")
    pd.DataFrame(zeros[:600]).to_excel("zeros.xlsx")
    monkeypatch.setattr("mec_gym.traces.formats.table.MAX_TRACE_BYTES", 50_000)
    for path in Path().glob("zeros.*"):
        assert path.stat().st_size < 50_000
        with pytest.raises(ValueError, match="the limit is 50,000"):
            read_trace(path)


def test_a_stored_scenario_of_packets_opens():
    scenario = load_scenario(FILES.parent / "formats/2/packets.toml")
    assert_db(read_trace(**scenario.to_dict()["trace"]), [[-102, -94], [-104, -93]])
    assert pickle.loads(pickle.dumps(scenario)) == load_scenario(scenario.to_dict())
