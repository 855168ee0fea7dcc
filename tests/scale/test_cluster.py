"""Real Dask schedulers and workers, on loopback, started in a folder that holds no spec."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from qspec.diagnostics import SpecError
from qspec.distributions.measured import Column
from qspec.study.settings import Settings
from qspec.study.workers import cluster, spread
from tests.scale import jobs
from tests.support import ROOT, installed

pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Dask:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", "s.json")
        self.address = jobs.until(self._address)
        self.settings = Settings(cluster=self.address)

    def add_worker(self, first_on_path=ROOT):
        options = ["--no-nanny", "--nthreads", "1", "--local-directory", self.folder]
        return self._start("worker", self.address, *options, first_on_path=first_on_path)

    def _address(self):
        with suppress(OSError, ValueError):
            return json.loads((self.folder / "s.json").read_text())["address"]

    def _start(self, *arguments, first_on_path=ROOT):
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *LOOPBACK],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": os.pathsep.join([str(first_on_path), *sys.path])},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self.processes.append(process)
        return process


@contextmanager
def running(folder):
    dask = Dask(folder)
    try:
        yield dask
    finally:
        cluster.close()
        for process in dask.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with running(tmp_path_factory.mktemp("dask")) as dask:
        dask.add_worker()
        yield dask


@pytest.fixture
def bare(tmp_path):
    with running(tmp_path) as dask:
        yield dask


def test_items_are_done_elsewhere_and_come_in_order(dask):
    assert spread(jobs.square, range(300), dask.settings) == [i * i for i in range(300)]
    assert os.getpid() not in spread(jobs.process, range(4), dask.settings, frees_gil=True)


def test_a_log_is_sent_once(dask):
    column = Column.of(np.arange(2e6))
    rows = [r for k in (0, 1) for r in spread(jobs.Reads(column, k), range(20), dask.settings)]
    assert [row[0] for row in rows] == [*range(20), *range(1, 21)]
    assert len({copy for _, _, copy, _ in rows}) == 1


def test_errors_and_notes_come_back(dask, notes):
    with pytest.raises(SpecError, match="item 3 is at fault"):
        spread(jobs.refuse_from_3, range(30), dask.settings)
    spread(jobs.noting, range(2), dask.settings)
    assert f"from {dask.processes[1].pid}" in notes


def test_work_within_an_item_stays_on_its_worker(dask):
    for (pid, thread), (pids, threads) in spread(jobs.nested, range(2), dask.settings):
        assert set(pids) == {pid} and set(threads) == {thread}


@pytest.mark.slow
def test_a_worker_killed_in_mid_run_costs_nothing(bare, tmp_path):
    workers = [bare.add_worker(), bare.add_worker()]
    jobs.until(lambda: len(set(spread(jobs.pause, [0.1] * 8, bare.settings))) == 2)
    work = jobs.DiesOnce(tmp_path / "died", Column.of(np.arange(1e5)))
    assert spread(work, range(40), bare.settings) == list(range(40))
    assert jobs.until(lambda: -signal.SIGKILL in [worker.poll() for worker in workers])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "said"),
    [("fingerprint", r"has qspec 9\.9, but this is qspec 0"), ("other", "has no qspec")],
)
def test_a_worker_with_another_qspec_is_refused(bare, tmp_path, module, said):
    package = tmp_path / "other" / "qspec" / "study" / "workers"
    package.mkdir(parents=True)
    (package.parents[1] / "__init__.py").touch()
    (package / f"{module}.py").write_text("fingerprint = lambda: '9.9'")
    bare.add_worker(tmp_path / "other")
    with pytest.raises(SpecError, match=said):
        spread(jobs.square, range(4), bare.settings)


@pytest.mark.slow
def test_no_workers_and_a_lost_scheduler_are_errors(bare, notes, monkeypatch):
    monkeypatch.setattr(cluster, "NO_WORKER_SECONDS", 1)
    with pytest.raises(SpecError, match="has no workers"):
        spread(jobs.square, range(4), bare.settings)
    assert "waiting for a worker" in notes[0]
    monkeypatch.setattr(cluster, "NO_WORKER_SECONDS", 60)
    bare.add_worker()
    with pytest.raises(SpecError, match="lost the connection"):
        spread(jobs.square, range(500), bare.settings, finished=lambda *_: bare.scheduler.kill())


@pytest.mark.slow
def test_an_unreachable_cluster_is_a_clear_error():
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"tcp://127.0.0.1:{server.getsockname()[1]}"
    done = installed(
        "solve", ROOT / "tests/acceptance/single/mm1.q", "--cluster", address, timeout=60
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(f"error: cannot reach a Dask scheduler at `{address}`\n")
    assert len(done.stderr.splitlines()) == 2
