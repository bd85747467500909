import os

import pytest

from bh_solvers.errors import InputError
from bh_solvers.io.outputs.atomic import check_output, check_outputs, make_folder, remove_leftovers, replacing


@pytest.fixture
def source(tmp_path):
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/scan.cxi").write_bytes(b"data")
    return tmp_path / "raw/scan.cxi"


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_no_link_makes_an_input_an_output(tmp_path, source, link):
    link(source, tmp_path / "other.h5")
    for output, given in [(tmp_path / "other.h5", source), (source, tmp_path / "other.h5")]:
        with pytest.raises(InputError, match="is the input"):
            check_output(output, [given])


def test_a_file_in_an_input_folder_is_an_input(tmp_path, source):
    (tmp_path / "alias").symlink_to(source.parent)
    with pytest.raises(InputError, match="is the input"):
        check_output(tmp_path / "alias/../raw/scan.cxi", [source.parent])


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent/out.h5", "no folder"), ("raw", "a folder"), ("pipe", "not a regular"), ("x" * 300, "too long")],
)
def test_an_unwritable_output_is_refused_and_nothing_is_left(tmp_path, source, name, cause):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name)
    check_output(tmp_path / "fine.h5", [source, tmp_path / "absent.txt"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["pipe", "raw"]


def test_two_outputs_cannot_be_one_file(tmp_path):
    (tmp_path / "a.png").symlink_to("a.h5")
    with pytest.raises(InputError, match="two outputs"):
        check_outputs([tmp_path / "a.h5", tmp_path / "a.png"])


def test_a_file_is_no_output_folder(source):
    with pytest.raises(InputError, match="not a folder"):
        make_folder(source)


def test_an_interrupted_write_leaves_the_old_file_alone(source):
    with pytest.raises(KeyboardInterrupt), replacing(source) as temporary:
        temporary.write_bytes(b"ha")
        raise KeyboardInterrupt
    assert source.read_bytes() == b"data"
    assert list(source.parent.iterdir()) == [source]


def test_a_link_is_written_through(tmp_path, source):
    (tmp_path / "latest").symlink_to(source)
    with replacing(tmp_path / "latest") as temporary:
        temporary.write_bytes(b"new")
    assert source.read_bytes() == b"new"


def test_only_what_a_killed_writer_of_this_file_left_is_removed(tmp_path):
    writers = [replacing(tmp_path / name) for name in ("a.h5", "a.h5.checkpoint")]
    other, left = (writer.__enter__() for writer in writers)
    other.touch()
    left.touch()
    remove_leftovers(tmp_path / "a.h5.checkpoint")
    assert list(tmp_path.iterdir()) == [other]
