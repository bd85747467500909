import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bh_solvers.errors import InputError
from bh_solvers.io.tables.columns import read_angles, read_positions

CLEAN = "x (µm),y (µm)\n1.5,-2.25\n3,4.5\n-0.125,6\n"
METRES = np.array([[-2.25, 1.5], [4.5, 3], [6, -0.125]]) * 1e-6


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.txt"

    def save(text, encoding="utf-8"):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings(saved, encoding, newline):
    positions = read_positions(saved(CLEAN.replace("\n", newline), encoding))
    np.testing.assert_allclose(positions.values * positions.unit, METRES)


@pytest.mark.parametrize(
    "text",
    [
        "x [um];y [um]\n1,5;-2,25\n3;4,5\n-0,125;6",
        "x/um\ty/um\n1,5\t−2,25\n\n3\t\t4,5\n-0,125 \t6\t\n",
        "x in um  y in um\n1,5 -2,25\n3 4,5\n-0,125 6",
        "x_um, y_um\n1,5, -2,25\n3, 4,5\n-0,125, 6",
        '"x (um)","y (um)"\n"1,5","-2,25"\n"3","4,5"\n"-0,125","6"\n,\n',
        "sep=;\nScan 12;;\n;;\nx;y;\num;um;\n1.5;-2.25;\n3;4.5;\n-.125;6.;\nEnd;;",
        "# distance (m): 1.12\n# positions in microns\n1.5 -2.25 # first\n% later\n3 4.5\n-1.25D-1 +6e0",
        "# y (nm) x (mm)\n-2250 0.0015\n4500 0.003\n6000 -0.000125",
        ",posX (um),posY (um),flux\n0,1.5,-2.25,9\n1,3,4.5,8\n2,-0.125,6,7",
        "unit: um\n1 1.5 -2.25\n2 3 4.5\n3 -0.125 6",
        "Positions [um]\n3\n1.5 -2.25 7\n3 4.5 7\n-0.125 6 7",
        "file;row;col;x (um);y (um)\na 1.tif;0;0;1.5;-2.25\na 2.tif;0;1;3;4.5\na 3.tif;1;0;-0.125;6",
        "spy (um) spz (um)\n-1.5 -2.25\n-3 4.5\n0.125 6",
        "1.5 µm, -2.25 µm\n3µm, 4.5µm\n-0.125 µm, 6 µm",
        "x (nm);y (nm)\n1.500,0;-2 250,0\n3.000,0;4 500,0\n-125,0;6 000,0",
        "| x (um) | y (um) |\n|---|---|\n| 1.5 | -2.25 |\n| 3 | 4.5 |\n| -0.125 | 6 |",
    ],
)
def test_positions_as_people_save_them(saved, text):
    positions = read_positions(saved(text))
    np.testing.assert_allclose(positions.values * positions.unit, METRES)


@pytest.mark.parametrize("title", ["", "x y\n", "Step 0.5 um\n", "# pixel (um): 55\n"])
def test_a_unit_is_not_invented(saved, title):
    assert read_positions(saved(title + "1.5 2\n3 4.5\n")).unit is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("x,y\n", "no table"),
        ("frame,x,y\n0,1.5,\n1,3.5,", "no numbers under 'y'"),
        ("frame,x (um)\n0,1.5\n1,3.5", "1 column"),
        ("1,5,2,5\n3,5,4,5\n7,0,1,5", "4 columns.*semicolons"),
        ("1.5 2\n3\n5 6\n", "line 2"),
        ("1.5x 2\n3 4\n5 6\n", "line 1"),
        ("x;y\n1;2\n3;\n5;6\n", "line 3"),
        ("1;2\n3;#N/A\n5;6\n", "line 2"),
        ("x,y\nn/a,2\n3,4\n5,6\n", "line 2"),
        ("x,y\n#DIV/0!,2\n3,4\n5,6\n", "line 2"),
        ("x,y\nca. 1,2\n3,4\n5,6\n", "line 2"),
        ("file,x,y\nf1,,\nf2,3,4\nf3,5,6\n", "line 2"),
        ("1 2\nnan 4\n", "line 2.*finite"),
        ("1,5;2\n3.5;4\n1,25;3", "line 2.*ambiguous"),
        ("950;2\n1,050;4\n", "line 2.*thousands"),
        ("x set,x enc,y\n1,2,3\n4,5,6", "several columns"),
        ("1mm 2um\n3mm 4um", "mixes"),
        (b"PK\3\4" + bytes(40), "CSV"),
        (bytes(range(256)), "not a text"),
    ],
)
def test_ambiguous_or_broken_positions_are_named(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_positions(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "0\n22.5\n45\n",
        "0,0\n22,5\n45,0\n",
        "Winkel\n0\n22,5\n45\n",
        "0, 22.5, 45",
        "scan,angle\na,0\nb,22.5\nc,45\nTotal,67.5",
        "0°\n22.5°\n45 °",
        "1 0\n2 22.5\n3 45",
        "scan;theta (deg);time\n7;0;1\n9;22,5;2\n12;45;3",
        "angle [rad]\n0\n0.39269908\n0.78539816",
    ],
)
def test_angles_as_people_save_them(saved, text):
    np.testing.assert_allclose(read_angles(saved(text)), [0, 22.5, 45], atol=1e-6)


def test_a_counter_is_told_from_a_decimal_comma_or_refused(saved):
    assert read_angles(saved("index,angle\n0,0\n1,45\n2,90")).tolist() == [0, 45, 90]
    assert read_angles(saved("0,0000\n1,0000\n2,0000")).tolist() == [0, 1, 2]
    with pytest.raises(InputError, match="ambiguous"):
        read_angles(saved("0,0\n1,45\n2,90"))


def test_radians_are_refused_unless_the_unit_is_named(saved):
    numbers = "\n".join(f"{angle:.4f}" for angle in np.arange(90) * np.pi / 90)
    with pytest.raises(InputError, match="radians"):
        read_angles(saved(numbers))
    assert read_angles(saved("degrees\n" + numbers))[-1] == 3.1067
    assert read_angles(saved("0\n2\n4")).tolist() == [0, 2, 4]


@given(
    st.lists(st.tuples(*[st.floats(-1e4, 1e4)] * 2), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ","), (", ", ".")]),
    st.sampled_from(["{:.3f}", "{:.6e}", "{!r}"]),
)
@settings(max_examples=150)
def test_any_numbers_come_back(saved, pairs, dialect, style):
    rows = [[style.format(number) for number in pair] for pair in pairs]
    text = "\n".join(dialect[0].join(cell.replace(".", dialect[1]) for cell in row) for row in rows)
    np.testing.assert_array_equal(read_positions(saved(text)).values[:, ::-1], np.array(rows, float))


@given(
    st.lists(
        st.tuples(st.integers(0, 60), st.integers(0, 3), st.text('0159,.;\t\n -e#"|x°\0µ', max_size=4)),
        max_size=5,
    )
)
@settings(max_examples=300)
def test_mutated_text_gives_finite_numbers_or_an_input_error(saved, edits):
    for text, read in (
        (CLEAN, lambda path: read_positions(path).values),
        ("angle\n0\n22,5\n45\n", read_angles),
    ):
        for at, removed, inserted in edits:
            at %= len(text) + 1
            text = text[:at] + inserted + text[at + removed :]
        try:
            assert np.isfinite(read(saved(text))).all()
        except InputError as error:
            assert "table.txt" in str(error) and "\n" not in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "angle (mdeg)\n0\n22500\n45000",
        "angle [mDeg]\n0\n22500\n45000",
        "n theta (m°)\n1 0\n2 22500\n3 45000",
        "theta_millidegrees\n0\n22500\n45000",
        "# angles in mdeg\n0 22500 45000",
        "0 mdeg\n22500 mdeg\n45000 mdeg",
        "0 arcmin\n1350 arcmin\n2700 arcmin",
        "angle/µrad\n0\n392699.08\n785398.16",
        "angle (turns)\n0\n0.0625\n0.125",
        "Winkel (Grad)\n0\n22,5\n45",
        "Angles of the tooth (second try)\n0\n22.5\n45",
        "[0.0, 22.5, 45.0]",
        "[0,22.5,45]",
        "[0.0, 22.5, 45.0]  # degrees",
        '["0", "22.5", "45"]',
        "angle (measured)\n0\n22.5\n45",
        "# Sample A/B\n# step 45/2\n0\n22.5\n45",
        "frames,angle\n2,45\n0,0\n1,22.5",
        "(0, 22.5, 45)",
        "[ 0.  22.5\n 45. ]",
        "[\n  0,\n  22.5,\n  45\n]\n",
        "array([ 0. , 22.5, 45. ], dtype=float32)",
        "[np.float64(0.0), np.float64(22.5), np.float64(45.0)]",
        "# a title\nangles_mdeg = [0; 22500; 45000];",
        '{"angles": [0, 22.5, 45]}',
        "[[0], [22.5], [45]]",
        "frame,angle\n2,45\n0,0\n1,22.5",
        "angle,Frame No\n45,30\n0,10\n22.5,20",
        "index,projection,angle\n0,2,45\n1,0,0\n2,1,22.5",
        "file,angle\np_10.tif,45\np_8.tif,0\np_9.tif,22.5",
    ],
)
def test_units_lists_and_counters_of_angles(saved, text):
    np.testing.assert_allclose(read_angles(saved(text)), [0, 22.5, 45], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *(
            (f"{header}\n0\n50\n100", "unit in .* is unknown")
            for header in ("angle (gon)", "angle_cdeg", "angle [0.01 deg]", "angle (mm)", "deg*100", "θ/foo")
        ),
        ("0 gon\n50 gon", "unknown"),
        ("[0, 15, ..., 165]", "shortened"),
        ("[0, 15, 30", "does not close"),
        ("[0,\n15,\n30", "does not close"),
        ("[0.0, 15.0, 30.0] mdeg", "not a number"),
        ("# unit: foo\n0\n15", "unknown"),
        ("angles=0,15,30", "not a number"),
        ("frame,angle\n1,0\n2,10\n0,20\n2,30", "repeats"),
        ("frame,image,angle\n1,0,0\n0,1,10", "different orders"),
        (",angle\n1,0\n0,10\n2,20", "no name"),
    ],
)
def test_doubtful_angles_are_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_angles(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "frame,x (um),y (um)\n2,-0.125,6\n0,1.5,-2.25\n1,3,4.5",
        "scan,x (um),y (um),index\n7,3,4.5,2\n7,1.5,-2.25,1\n7,-0.125,6,3",
        "x (pm),y (Å)\n1.5e6,-22500\n3e6,45000\n-125000,60000",
        "# in µm\n[[1.5, -2.25], [3, 4.5],\n [-0.125, 6]]",
        "x (um), y (um)\n(1.5, -2.25)\n(3, 4.5)\n(-0.125, 6)",
    ],
)
def test_units_lists_and_counters_of_positions(saved, text):
    positions = read_positions(saved(text))
    np.testing.assert_allclose(positions.values * positions.unit, METRES)


@pytest.mark.parametrize("unit", [" (inch)", " [10 nm]", "_steps", "/V", " (dm)", " (1e-6 m)"])
def test_an_unknown_unit_of_positions_needs_the_option(saved, unit):
    path = saved(f"x{unit},y{unit}\n1.5,2\n3,4.5\n")
    with pytest.raises(InputError, match="unknown.*--position-unit"):
        read_positions(path)
    assert read_positions(path, 1e-6).unit == 1e-6


SCANS = ["scan_4.cxi", "scan_5.cxi", "scan_10.cxi"]


@pytest.mark.parametrize(
    ("label", "names"),
    [
        *(
            (label, SCANS)
            for label in ("scan_{:03}.cxi", "SCAN_{}.CXI", r"D:\my data\scan_{}.cxi", "/a/scan{}", "{}")
        ),
        ("{}.cxi", ["4.cxi", "5.cxi", "10.cxi"]),
        ("{:04}", ["4.cxi", "5.cxi", "10.cxi"]),
        (r"C:\run\s{}\data.h5", ["x/s4/data.h5", "x/s5/data.h5", "x/s10/data.h5"]),
        ("s{}", ["x/s4/data.h5", "x/s5/data.h5", "x/s10/data.h5"]),
    ],
)
@pytest.mark.parametrize("numbers", [(10, 4, 5), (5, 7, 10, 4)])
def test_rows_are_matched_to_the_inputs_by_name(saved, label, names, numbers):
    text = "file,angle\n" + "\n".join(f"{label.format(n)},{10 * n}" for n in numbers)
    assert read_angles(saved(text), names).tolist() == [40, 50, 100]


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        ("scan_10.cxi scna_4.cxi scan_5.cxi", "no row for scan_4.cxi.*scna_4"),
        ("scan_4.cxi scan_04.h5 scan_10.cxi", "no row for scan_5.cxi"),
        ("scan_4.cxi scan_4.cxi scan_10.cxi", "2 rows for scan_4.cxi"),
        ("a.cxi b.cxi c.cxi", "no row for scan_4.cxi"),
        ("4 5 11", "no row for scan_10.cxi"),
    ],
)
def test_names_that_do_not_match_are_refused(saved, labels, cause):
    text = "scan,angle\n" + "\n".join(f"{label},{60 * i}" for i, label in enumerate(labels.split()))
    with pytest.raises(InputError, match=cause):
        read_angles(saved(text), SCANS)


def test_the_files_own_numbers_match_under_any_title(saved):
    assert read_angles(saved("Messung,angle\n10,120\n4,0\n5,60"), SCANS).tolist() == [0, 60, 120]


def test_a_minus_sign_is_part_of_a_name(saved):
    with pytest.raises(InputError, match="no row for a_10"):
        read_angles(saved("file,angle\na_0.cxi,0\na_-10.cxi,-10"), ["a_0.cxi", "a_10.cxi"])


@pytest.mark.parametrize("cells", ["1 2 3", "ok ok weak", "10:05:00 10:06:00 10:07:00"])
def test_a_column_that_names_no_files_leaves_the_order(saved, cells):
    text = "\n".join(f"{cell};{60 * i}" for i, cell in enumerate(cells.split()))
    assert read_angles(saved(text), SCANS).tolist() == [0, 60, 120]
