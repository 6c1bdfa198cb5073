import os

import pytest

from musci._base import MusciError
from musci._files.atomic import atomic_write, write_text

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


def test_replaces_the_file_and_leaves_no_draft(tmp_path):
    path = tmp_path / "fit.json"
    path.write_text("old")
    write_text(path, "Zürich")
    assert path.read_bytes() == "Zürich".encode()
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "fit.json"
    path.write_text("old")

    def interrupted():
        with atomic_write(path) as stream:
            stream.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_names_a_destination_that_cannot_be_a_file(tmp_path):
    with pytest.raises(MusciError, match="nowhere does not exist"):
        write_text(tmp_path / "nowhere" / "fit.json", "")
    with pytest.raises(MusciError, match="it is a folder"):
        write_text(tmp_path, "")


@posix
def test_keeps_permissions_and_links(tmp_path):
    path, link = tmp_path / "private.csv", tmp_path / "link.csv"
    path.write_text("old")
    path.chmod(0o600)
    link.symlink_to(path)
    write_text(link, "new")
    assert link.is_symlink()
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o600
