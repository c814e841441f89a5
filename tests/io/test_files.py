"""Reading within limits, and writing whole or not at all."""

import bz2
import errno
import gzip
import os

import pytest

from stochroute import InputError
from stochroute.io import files

PACKERS = [bytes, gzip.compress, bz2.compress]


def read(path, **options):
    with files.open_decompressed(path, **options) as stream:
        return stream.read()


@pytest.mark.parametrize("pack", PACKERS)
def test_compression_is_told_by_content_and_limited(tmp_path, pack):
    (path := tmp_path / "data.txt").write_bytes(pack(b"road " * 2000))
    assert read(path, limit=10_000) == b"road " * 2000
    with pytest.raises(InputError, match=r"data\.txt is over the limit of 9,999"):
        read(path, limit=9_999)


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_a_truncated_archive_is_named(tmp_path, pack):
    (path := tmp_path / "data.gz").write_bytes(pack(b"road " * 2000)[:-9])
    with pytest.raises(InputError, match=r"data\.gz is truncated"):
        read(path)


@pytest.mark.parametrize(
    ("name", "cause"), [("gone", "does not exist"), ("", "is a folder"), ("nil", "is empty")]
)
def test_an_unusable_input_is_named(tmp_path, name, cause):
    (tmp_path / "nil").touch()
    with pytest.raises(InputError, match=cause):
        files.existing_file(tmp_path / name, "map")


def test_the_longest_ending_gives_the_format(tmp_path):
    assert files.output_format(tmp_path / "A.ROU.xml", (".xml", ".rou.xml")) == ".rou.xml"
    with pytest.raises(InputError, match=r"Use one of: \.xml"):
        files.output_format(tmp_path / "a.txt", (".xml",))
    with pytest.raises(InputError, match="does not exist"):
        files.output_format(tmp_path / "gone" / "a.xml", (".xml",))


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_earlier_file(tmp_path, failure, raised):
    def write_half():
        with files.atomic_path(path) as scratch:
            scratch.write_text("ha")
            raise failure

    (path := tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(raised):
        write_half()
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_replacing_a_file_keeps_its_mode_and_the_links_to_it(tmp_path):
    (path := tmp_path / "out.csv").touch(0o600)
    (link := tmp_path / "latest.csv").symlink_to(path)
    files.write_text(link, "Straße")
    assert link.is_symlink()
    assert path.read_bytes() == "Straße".encode()
    assert path.stat().st_mode & 0o777 == 0o600


def test_there_is_no_cache_where_none_can_be_written(tmp_path, monkeypatch):
    monkeypatch.setenv("STOCHROUTE_CACHE", str(tmp_path))
    assert files.cache_folder("maps") == tmp_path / "maps"
    (tmp_path / "taken").touch()
    assert files.cache_folder("taken") is None
