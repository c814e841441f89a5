"""Writing a scenario's folder whole or not at all, and never over a user's files."""

import hashlib
import json
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from stochroute.errors import InputError
from stochroute.text import Json

MANIFEST = "scenario.json"


@contextmanager
def staged_folder(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` if the block succeeds.

    `names` are the files that the block will write. They may replace only those of an earlier
    scenario that nobody has changed since.
    """
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Give the name of a folder.")
        _check_replaceable(folder, names)
        existed = folder.is_dir()
        scratch = (folder if existed else folder.parent) / f".scenario-{secrets.token_hex(4)}"
        scratch.mkdir(parents=True)
        try:
            yield scratch
            if existed:
                for name in _check_replaceable(folder, names):
                    (folder / name).unlink()
                for file in list(scratch.iterdir()):
                    file.replace(folder / file.name)
            else:
                scratch.rename(folder)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"Cannot write {folder}: {error.strerror or error}. Check the folder, its permissions "
            "and the free space."
        ) from None


def write_manifest(folder: Path, summary: Json) -> None:
    """Record how the scenario was made, and a checksum of each of its files."""
    checksums = {file.name: _checksum(file) for file in sorted(folder.iterdir())}
    text = json.dumps({**summary, "sha256": checksums}, indent=2)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def read_summary(folder: Path) -> Json:
    """What `write_manifest` was told."""
    manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
    return {key: value for key, value in manifest.items() if key != "sha256"}


def _checksum(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _check_replaceable(folder: Path, names: Iterable[str]) -> set[str]:
    """Refuse if a user's file is in the way. Returns our earlier files that are no longer due."""
    try:
        checksums = dict(json.loads((folder / MANIFEST).read_bytes())["sha256"])
        ours = {MANIFEST} | {
            file.name
            for file in folder.iterdir()
            if file.name in checksums and checksums[file.name] == _checksum(file)
        }
    except (OSError, ValueError, LookupError, TypeError):
        ours = set()
    due = {*names, MANIFEST}
    for name in sorted(due - ours):
        if (folder / name).exists() or (folder / name).is_symlink():
            raise InputError(
                f"{folder / name} exists, and was edited or was not written by stochroute. "
                "Move it, or choose another folder."
            )
    return ours - due
