import pytest


@pytest.fixture
def write(tmp_path):
    """Put text or bytes into a file, and give its path."""

    def write(contents, encoding="utf-8"):
        path = tmp_path / "prices.csv"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode(encoding))
        return path

    return write


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """One file for all the examples of a property test."""
    return tmp_path_factory.mktemp("files") / "any.csv"
