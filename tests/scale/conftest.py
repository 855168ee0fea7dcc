import pytest

from qspec import progress


@pytest.fixture
def notes():
    heard, watcher = [], progress.Watcher()
    watcher.note = heard.append
    with progress.watched_by(watcher):
        yield heard


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    return folder
