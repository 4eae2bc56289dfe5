import pytest

from adalloc.errors import InputError
from adalloc.formats.files.campaigns import read_campaigns


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes a file, and returns a path short enough to spell out in an expected message."""
    monkeypatch.chdir(tmp_path)

    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return (tmp_path / name).relative_to(tmp_path)

    return write


@pytest.fixture
def load(write):
    return lambda content, name="c.csv", **options: read_campaigns(write(name, content), **options)


@pytest.fixture
def refusal(load):
    def refusal(*arguments, **options):
        with pytest.raises(InputError) as raised:
            load(*arguments, **options)
        return str(raised.value)

    return refusal
