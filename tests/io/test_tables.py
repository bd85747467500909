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


@pytest.mark.parametrize("title", ["", "x y\n", "Step 0.5 um\n", "# pixel (um): 55\n", "x (inch),y (inch)\n"])
def test_a_unit_is_not_invented(saved, title):
    assert read_positions(saved(title + "1.5 2\n3 4.5\n")).unit is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("x,y\n", "no table"),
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
