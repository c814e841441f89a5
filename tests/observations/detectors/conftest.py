import textwrap

import pytest


@pytest.fixture
def write(tmp_path):
    """Save indented text as a file."""

    def save(text, name="readings.csv"):
        path = tmp_path / name
        path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
        return path

    return save
