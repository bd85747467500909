import click
import pytest

from bh_solvers.cli.settings_file import settings_file_option
from bh_solvers.errors import InputError


@click.command()
@click.option("--pixel-size")
@settings_file_option
def command(pixel_size, settings_file):
    return pixel_size


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_settings_as_windows_saves_them(tmp_path, encoding):
    (path := tmp_path / "a.toml").write_bytes('# Größe\r\npixel-size = "55µm"\r\n'.encode(encoding))
    assert command.main(["--settings", str(path)], standalone_mode=False) == "55µm"


def test_a_stray_byte_does_not_spoil_utf_8(tmp_path):
    (path := tmp_path / "a.toml").write_bytes(b"# \xe9\n" + 'pixel-size = "55µm"'.encode())
    assert command.main(["--settings", str(path)], standalone_mode=False) == "55µm"


def test_a_binary_file_is_named_as_one(tmp_path):
    (path := tmp_path / "a.toml").write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match="a.toml is not a text file"):
        command.main(["--settings", str(path)], standalone_mode=False)
