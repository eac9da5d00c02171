"""Files as LabVIEW, oscilloscopes, terminals, OpenFOAM and Simulink write them."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from shred_edge import InputError
from testkit.factories.lab_logs import RUN, assert_is_the_run, lines, read, values

T, A, B, U = RUN.T


def lvm(x_columns, *segments, headings="No"):
    return (
        "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\n"
        f"Multi_Headings\t{headings}\nX_Columns\t{x_columns}\nDate\t2025/02/03\nTime\t08:59:00\n"
        "***End_of_Header***\t\n" + "".join(segments)
    )


def segment(body, samples=40, x0=0, second=0, deltas=(0.01, 0.01, 0.01), names="a\tb\tu"):
    tags = {"Samples": samples, "Date": "2025/02/03", "Time": f"09:00:{second:07.4f}", "X0": x0}
    tags |= {"Y_Unit_Label": "Volts", "X_Dimension": "Time"}
    header = "".join(tag + 3 * f"\t{value}" + "\t\n" for tag, value in tags.items())
    header += "Delta_X" + "".join(f"\t{delta}" for delta in deltas)
    return f"\t\nChannels\t3\n{header}\n***End_of_Header***\t\nX_Value\t{names}\tComment\n{body}"


ONE_X, NO_X = "{t}\t{a}\t{b}\t{u}", "\t{a}\t{b}\t{u}"
SPECIAL = "***Start_Special***\nPacket_Notes\n7\t8\t9\t10\n***End_Special***\n"
LABVIEW = {
    "one X column": lvm("One", segment(lines(ONE_X))),
    "no X column": lvm("No", segment(lines(NO_X))),
    "decimal commas": lvm("No", segment(lines(NO_X))).replace(".", ","),
    "commas between": lvm("One", segment(lines(ONE_X + "\tOK"))).replace("\t", ",").replace("Tab", "Comma"),
    "a special block": lvm("One", SPECIAL, segment(lines(ONE_X))),
    "values with no timing": lvm("One", segment(lines(ONE_X), samples=1, deltas=(1, 1, 1))),
    "an X for each channel": lvm(
        "Multi", segment(lines("{t}\t{a}\t{t}\t{b}\t{t}\t{u}"), names="a\tX_Value\tb\tX_Value\tu")
    ),
    "segments that count on": lvm(
        "No", segment(lines(NO_X, RUN[:25])), segment(lines(NO_X, RUN[25:]), x0=0.25), headings="Yes"
    ),
    "a segment for each value": lvm(
        "No", *(segment(lines(NO_X, row[None]), 1, 0, row[0], (1, 1, 1)) for row in RUN), headings="Yes"
    ),
    "no header": "X_Value\ta\tb\tu\tComment\n" + lines(ONE_X),
}


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="log.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return saved


@pytest.mark.parametrize("kind", LABVIEW)
def test_labview_gives_its_time_and_is_resampled_not_relabelled(saved, kind):
    path = saved(LABVIEW[kind], "log.lvm")

    assert_is_the_run(read(path))
    assert_allclose(values(read(path, period=0.02)[0])[:20], RUN[::2, 1:])


def test_labview_gives_its_units_and_a_pause_between_segments_ends_an_episode(saved):
    path = saved(lvm("One", segment(lines(ONE_X)), segment(lines(ONE_X), second=30), headings="Yes"))

    assert_is_the_run(episodes := read(path), count=2)
    assert episodes[0].units == {"a": "Volts", "b": "Volts", "u": "Volts"}


def test_an_x_value_that_rises_by_one_counts_steps_only_if_it_cannot_be_seconds(saved):
    path = saved(lvm("One", segment(lines("{k}\t{a}\t{b}\t{u}"), deltas=(1, 1, 1))))

    assert_is_the_run(read(path, period=0.01))
    assert_allclose(values(read(path, period=2)[0])[:20], RUN[::2, 1:])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lvm("No", segment(lines(NO_X), deltas=(0.01, 0.02, 0.01))), '"b" has another Delta_X'),
        (lvm("No", segment(lines(NO_X)), segment(lines(NO_X), names="b\ta\tu")), "names other channels"),
        (lvm("No", segment(lines(NO_X), samples=1, deltas=(1, 1, 1))), "has no time column"),
        (lvm("One", segment(lines(ONE_X).replace("\t1.0\t", "\tx\t"))), 'line 21, column "a": "x" is not'),
    ],
    ids=["rates", "channels", "untimed", "text"],
)
def test_an_unclear_labview_file_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        assert_is_the_run(read(saved(text)))


def tektronix(*columns):
    """The layout of the TDS and TBS series, with a block of columns for each channel."""

    def block(number, row):
        settings = [
            "Record Length,4.0e+01",
            "Sample Interval,1.0e-02",
            f"Source,CH{number}",
            "Vertical Units,V",
        ]
        return f"{settings[row] if row < 4 else ','},,{T[row] - 0.2:.6f}, {RUN[row, number]},"

    return "".join(",".join(block(number, row) for number in columns) + "\n" for row in range(40))


SCOPES = {
    "Rigol DS1000Z": "X,CH1,CH2,CH3,Start,Increment,\nSequence,Volt,Volt,Volt,-2.0e-01,1.0e-02\n"
    + lines("{k},{a},{b},{u},"),
    "Rigol DS1000E": "X,CH1,CH2,CH3,\nSecond,Volt,Volt,Volt,\n" + lines("{t:.2e},{a},{b},{u},"),
    "Rigol DHO": "CH1(V),CH2(V),CH3(V),t0 =-2.0e-01, tInc = 1.0e-02,\n" + lines("{a},{b},{u},,"),
    "Siglent": "Record Length,Analog:40\nSample Interval,CH1:1.0E-02\nSource,CH1,CH2,CH3\nModel,SDS1104\n"
    "Second,Value,Value,Value\n" + lines("{t},{a},{b},{u}"),
    "Tektronix TBS": tektronix(1, 2, 3),
    "Tektronix MSO": "Model,MSO4104\nSample Interval,0.01,0.01,0.01\nRecord Length,40,40,40\nLabel,,,\n"
    "TIME,CH1,CH2,CH3\n" + lines("{t},{a},{b},{u}"),
    "PicoScope": "Time,CH1,CH2,CH3\n(ms),(V),(V),(V)\n\n" + lines("{k}0,{a},{b},{u}"),
}


@pytest.mark.parametrize("model", SCOPES)
def test_an_oscilloscope_gives_its_time(saved, model):
    assert_is_the_run(read(saved(SCOPES[model]), "CH1,CH2", "CH3"))


def test_a_keysight_scope_numbers_its_channels(saved):
    path = saved("x-axis,1,2,4\nsecond,Volt,Volt,Volt\n" + lines("{t:+.3E},{a:+.5E},{b:+.5E},{u:+.5E}"))

    assert_is_the_run(read(path, "1,2", "4"))


def test_a_scope_that_saves_a_file_for_each_channel_is_joined(saved, tmp_path):
    for number in (1, 2, 3):
        saved(tektronix(number), f"F0001CH{number}.CSV")

    assert_is_the_run(read(tmp_path, "CH1,CH2", "CH3"))


def with_message(text, message="Gain set to 40, valve open\n"):
    rows = text.splitlines(keepends=True)
    return "".join([*rows[:20], message, *rows[20:]])


CAPTURES = {
    "PuTTY": "=~=~=~= PuTTY log 2025.02.03 09:00:00 =~=~=~=\nready\ntime,a,b,u\n" + lines("{t},{a},{b},{u}"),
    "no banner": "boot 1\nmillis\ta\tb\tu\n" + lines("{k}0\t{a}\t{b}\t\x1b[32m{u}\x1b[0m"),
    "Arduino": "09:00:00.000 -> a,b,u\n" + lines("09:00:{t:06.3f} -> {a},{b},{u}"),
    "PlatformIO": "--- Terminal on COM3\n09:00:00.000 > a b u\n" + lines("09:00:{t:06.3f} > {a} {b} {u}"),
    "Tera Term": "[Mon Feb 03 09:00:00.000 2025] a;b;u\n"
    + lines("[Mon Feb 03 09:00:{t:06.3f} 2025] {a};{b};{u}").replace("1.", "1,"),
    "minicom, with the device's clock": "[2025-02-03 09:00:00] time,a,b,u\n"
    + lines("[2025-02-03 09:00:00] {t},{a},{b},{u}"),
    "Serial Plotter": lines("09:00:{t:06.3f} -> a:{a},b:{b},u:{u}"),
    "with units": lines("t={t} s a = {a} V  b={b}mV Set point: 3, u: {u} %"),
    "Teleplot": lines("[09:00:{t:06.3f}] >a:{a}\n[09:00:{t:06.3f}] >b:{b}\n[09:00:{t:06.3f}] >u:{u}"),
    "JSON": lines('{{"time": {t}, "a": {a}, "b": {b}, "u": {u}}}'),
}


@pytest.mark.parametrize("kind", CAPTURES)
def test_a_terminal_capture_is_read_without_its_messages(saved, caplog, kind):
    assert_is_the_run(read(saved(with_message(CAPTURES[kind]), "capture.log")))
    assert caplog.text.count("lines of text that are left out: 1, first line 21") == 1


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("PuTTY", "Kp=1.0, Ki=0.2, Kd=0, N=3\n"),
        ("PlatformIO", "09:00:00.175 > gain is 40\n"),
        ("PuTTY", "ets Jun  8 2016 00:22:57\n"),
    ],
)
def test_a_message_may_look_much_like_a_row(saved, kind, message):
    assert_is_the_run(read(saved(with_message(CAPTURES[kind], message), "capture.log")))


def test_the_values_of_a_capture_with_no_names_go_by_number(saved):
    assert_is_the_run(read(saved(lines("09:00:{t:06.3f} -> {a},{b},{u}")), "1,2", "3"))
    assert_is_the_run(read(saved(lines("[09:00:{t:06.3f}] {a} {b} {u}")), "2,3", "4"))
    assert_is_the_run(read(saved(lines("t: {t} a: {a} b: {b} u: {u}")), "4,6", "8", time="2"))


@pytest.mark.parametrize(
    ("kind", "line", "message"),
    [
        ("PuTTY", "time,b,a,u\n", "line 21 holds text"),
        ("PuTTY", "ms,x,y,z\n", "line 21 holds text"),
        ("PuTTY", "0.165,1.0,2\n", "line 21 has 3 cells"),
        ("PuTTY", "OPEN0.165,1,2,3\n", '"OPEN0.165" is not a number'),
        ("with units", "t=0.195 s a=900 mV b=1mV u=2 %\n", 'line 21, column "a": "900 m" is not a number'),
        ("Serial Plotter", "09:00:00.195 -> a:1,b:2 a:3\n", "line 21 gives one name two values"),
    ],
)
def test_a_line_that_may_be_data_is_never_left_out(saved, kind, line, message):
    with pytest.raises(InputError, match=message):
        read(saved(with_message(CAPTURES[kind], line), "capture.log"))


PROBES = "# Probe 0 (1 0 0)\n# Probe 1 (2 0 0)\n"


@pytest.mark.parametrize(
    ("text", "sensors", "control"),
    [
        (
            PROBES + "# Time 0 1\n" + lines("{t}  ({a} {b} 0) ({u} 0 0)") + "0.4 (1 2 3) (4 5 6",
            "0[0],0[1]",
            "1[0]",
        ),
        (PROBES + "# Probe 2 (3 0 0)\n#  Probe 0 1 2\n#  Time\n" + lines("{t} {a} {b} {u}"), "0,1", "2"),
        (
            "# Forces\n# CofR : (0 0 0)\n# Time\tforces(pressure viscous)\tmoments(pressure viscous)\n"
            + lines("{t}\t(({a} 0 0) (0 {b} 0))\t((0 0 0) (0 0 {u}))"),
            "forces.pressure[0],forces.viscous[1]",
            "moments.viscous[2]",
        ),
        ("# Time\t(total_x total_y total_z)\n" + lines("{t}\t({a} {b} {u})"), "total_x,total_y", "total_z"),
        (
            "# Time\tsum(phi)\tareaAverage(U)\n" + lines("{t}\t{u}\t({a} {b} 0)"),
            "areaAverage(U)[0],areaAverage(U)[1]",
            "sum(phi)",
        ),
    ],
    ids=["vector probes", "scalar probes", "forces", "force", "surface"],
)
def test_openfoam_gives_each_component(saved, text, sensors, control):
    assert_is_the_run(read(saved(text, "U"), sensors, control))


def structure(time, *signals):
    array = np.empty((1, len(signals)), [("values", object), ("dimensions", object), ("label", object)])
    array[0] = [(data[:, None] if data.ndim == 1 else data, 1, label) for label, data in signals]
    return {"time": time[:, None], "signals": array, "blockName": "rig/Scope"}


@pytest.mark.parametrize(
    ("variables", "sensors", "control"),
    [
        ({"Scope": structure(T, ("a", A), ("<b>", B), ("u", U))}, "a,b", "u"),
        ({"Scope": structure(T, ("", RUN[:, 1:3]), ("", U))}, "Scope.1[0],Scope.1[1]", "Scope.2"),
        ({"Scope": structure(T, ("y", RUN[:, 1:3].T[:, None]), ("u", U))}, "y[0],y[1]", "u"),
        ({"Scope": structure(T[:0], ("a", A), ("b", B), ("u", U)), "tout": T}, "a,b", "u"),
        ({"y": structure(T, ("", RUN[:, 1:3])), "u": structure(T + 1e-15, ("", U))}, "y[0],y[1]", "u"),
        ({"y": structure(T, ("a", A), ("b", B)), "u": U, "tout": T}, "a,b", "u"),
        ({"simout": structure(T, ("", RUN[:, 1:]))}, "values[0],values[1]", "values[2]"),
        ({"tout": T, "a": A, "b": B, "u": U}, "a,b", "u"),
        ({"ans": RUN.T}, "ans[1],ans[2]", "ans[3]"),
        ({"t": T, "y": RUN[:, 1:].T}, "y[0],y[1]", "y[2]"),
    ],
)
def test_simulink_gives_each_signal_with_its_time(tmp_path, variables, sensors, control):
    savemat(tmp_path / "log.mat", variables)

    assert_is_the_run(read(tmp_path, sensors, control))


def test_a_structure_is_read_from_version_7_3_too(tmp_path):
    with h5py.File(tmp_path / "log.mat", "w") as file:
        file["Scope/time"] = T[None]
        for name, data in zip("abu", (A, B, U), strict=True):
            file[f"#refs#/values_{name}"], file[f"#refs#/label_{name}"] = data[None], np.uint16([[ord(name)]])
            file[f"#refs#/label_{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        for field in ("values", "label"):
            cells = [[file[f"#refs#/{field}_{name}"].ref] for name in "abu"]
            file.create_dataset(f"Scope/signals/{field}", data=cells, dtype=h5py.ref_dtype)

    assert_is_the_run(read(tmp_path))


def test_a_wide_matrix_with_no_time_is_not_read_as_three_steps(tmp_path):
    savemat(tmp_path / "log.mat", {"y": RUN[:, 1:].T})

    with pytest.raises(InputError, match='"y" has 3 rows of 40 values'):
        read(tmp_path, "y[0],y[1]", "y[2]", period=0.01)
