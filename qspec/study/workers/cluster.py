"""Spreads a batch over a Dask cluster. Its workers need qspec, and none of the user's files."""

import atexit
import logging
import pickle
import queue
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from qspec import progress
from qspec.diagnostics import NOWHERE, SpecError, fault
from qspec.study.workers import blas, cores
from qspec.study.workers.batch import Batch, attempt
from qspec.study.workers.fingerprint import fingerprint
from qspec.study.workers.packing import Packet, digest, pack, pack_reply, unpack

CONNECT_SECONDS = 4.0
NO_WORKER_SECONDS = 60.0
_POLL_SECONDS = 0.5
_clusters: dict[str, "_Cluster"] = {}
_desk = threading.local()


def work_through(batch: Batch[Any, Any], address: str) -> None:
    if address not in _clusters:
        _clusters[address] = _Cluster(address)
    if len(batch.items) < 2:
        # Done here, so that the work within it is what gets spread.
        return batch.work_here()
    with _quiet():
        try:
            _clusters[address].work_through(batch)
        except BaseException:
            _clusters.pop(address).close()  # The scheduler then drops the tasks that are left.
            raise


@atexit.register
def close() -> None:
    with _quiet():
        while _clusters:
            _clusters.popitem()[1].close()


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs tracebacks for what is reported here in a line, and warns of each large task."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="distributed")
            yield
    finally:
        logger.setLevel(level)


class _Cluster:
    def __init__(self, address: str) -> None:
        self._address = address
        self._topic = f"qspec-{uuid.uuid4().hex}"
        # What the cluster holds for this batch, and for the one before.
        self._sent: dict[str, Any] = {}
        self._sent_before: dict[str, Any] = {}
        try:
            from distributed import Client
        except ImportError:
            hint = "install it with qspec's extra: `qspec-lang[cluster]`"
            raise fault("`--cluster` needs Dask", NOWHERE, hint) from None
        try:
            with _quiet():
                self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
                self._client.subscribe_topic(self._topic, lambda event: progress.note(event[1]))
        except Exception:
            hint = "give the address that `dask scheduler` prints, such as `tcp://HOST:8786`"
            raise fault(f"cannot reach a Dask scheduler at `{address}`", NOWHERE, hint) from None

    def close(self) -> None:
        self._sent, self._sent_before = {}, {}
        with suppress(Exception):
            self._client.close(timeout=0.3)

    def work_through(self, batch: Batch[Any, Any]) -> None:
        function, entry = pack(batch.function), _entry()
        key = digest(function.body)
        self._sent_before, self._sent = self._sent, {}
        out: dict[Any, tuple[list[int], dict[str, object]]] = {}
        back: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for slots in self._slots():
            # Twice the slots, so that a worker has its next chunk at hand.
            while len(out) < 2 * slots and (chunk := batch.take(hands=2 * slots)):
                items = pack([batch.items[index] for index in chunk])
                parts = {**function.parts, **items.parts}
                held = {name: self._held(name, part) for name, part in parts.items()}
                order = (self._topic, key, self._held(key, function), held, items.body)
                future = self._client.submit(entry, *order, key=f"qspec-{uuid.uuid4().hex}")
                out[future] = chunk, parts
                future.add_done_callback(back.put)
            with suppress(queue.Empty):
                future = back.get(timeout=_POLL_SECONDS)
                chunk, parts = out.pop(future)
                batch.settle(chunk, unpack(self._reply(future), parts))
            if batch.is_over:
                break
        if out:  # An error has made them needless.
            self._client.cancel(list(out))

    def _held(self, name: str, thing: object) -> Any:
        """A task, as opposed to scattered data, so that it outlives the workers that hold it."""
        if name in self._sent_before:
            self._sent[name] = self._sent_before[name]
        elif name not in self._sent:
            data = thing.body if isinstance(thing, Packet) else pickle.dumps(thing)
            self._sent[name] = self._client.submit(bytes, data, key=f"model-{uuid.uuid4().hex}")
        return self._sent[name]

    def _slots(self) -> Iterator[int]:
        """The workers' threads, counted afresh now and then, for as long as there are any."""
        last_seen = time.monotonic()
        while True:
            try:
                slots = sum(self._client.nthreads(callback_timeout=30).values())
            except Exception:
                raise self._lost() from None
            now = time.monotonic()
            if slots:
                last_seen = now
            elif now - last_seen > NO_WORKER_SECONDS:
                hint = f"start some with `dask worker {self._address}`"
                raise fault(f"the cluster at `{self._address}` has no workers", NOWHERE, hint)
            else:
                progress.note(f"waiting for a worker to join `{self._address}`")
            yield slots or 1  # A cluster that grows on demand must see some demand.
            while time.monotonic() < now + _POLL_SECONDS:
                yield slots or 1

    def _reply(self, future: Any) -> bytes:
        from distributed import KilledWorker

        try:
            theirs, notes, reply = future.result()
        except KilledWorker:
            message = "each worker that took up one piece of this work died"
            raise fault(message, NOWHERE, "give the workers more memory") from None
        except Exception:
            if future.status == "error":
                raise
            raise self._lost() from None
        if theirs != fingerprint():
            has = f"qspec {theirs}" if theirs else "no qspec, or one that cannot work for a cluster"
            message = f"a worker at `{self._address}` has {has}, but this is qspec {fingerprint()}"
            raise fault(message, NOWHERE, "install the same on every worker, and restart them")
        for text in notes:
            progress.note(text)
        return bytes(reply)

    def _lost(self) -> SpecError:
        return fault(f"lost the connection to the Dask scheduler at `{self._address}`", NOWHERE)


def _entry() -> Callable[..., tuple[str, list[str], bytes]]:
    """An inner function travels as code, so it runs where qspec is missing or is another one."""
    ours = fingerprint()

    def enter(*order: Any) -> tuple[str, list[str], bytes]:
        try:
            from qspec.study.workers.fingerprint import fingerprint
        except ImportError:
            return "", [], b""
        if fingerprint() != ours:
            return fingerprint(), [], b""
        from qspec.study.workers.cluster import carry_out

        return ours, *carry_out(*order)

    return enter


class _Relay(progress.Watcher):
    """Sends each note at once, and keeps it for the reply, which may well arrive first."""

    def __init__(self, topic: str) -> None:
        self._topic = topic
        self.notes: list[str] = []

    def note(self, text: str) -> None:
        from distributed import get_worker

        self.notes.append(text)
        with suppress(ValueError):
            get_worker().log_event(self._topic, text)


def carry_out(
    topic: str, key: str, function: bytes, held: Mapping[str, bytes], items: bytes
) -> tuple[list[str], bytes]:
    """Runs on a worker. Each of its threads has its own copy of the function, with its caches."""
    known = getattr(_desk, "parts", {})
    parts = {name: known.get(name) or pickle.loads(data) for name, data in held.items()}
    if getattr(_desk, "key", None) != key:
        _desk.function, _desk.key = unpack(function, parts), key
    _desk.parts, relay = parts, _Relay(topic)
    with progress.watched_by(relay), blas.one_thread(), cores.rationed(lambda: 1):
        reply = attempt(_desk.function, unpack(items, parts))
    return relay.notes, pack_reply(reply, parts)
