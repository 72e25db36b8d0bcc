import pytest


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Save text as a file, in one place that each call overwrites."""
    path = tmp_path_factory.mktemp("files") / "data.txt"

    def save(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return save
