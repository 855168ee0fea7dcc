"""The compiled kernel: made once, kept on disk, and loaded into each process that simulates.

Its parts are the event loop and each discipline but FCFS. With NUMBA_DISABLE_JIT=1 they run as
plain Python, where every index is checked.
"""

import hashlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from qspec import progress
from qspec.engines.sim.kernel import tables
from qspec.files import write_atomically

EVENTS = "events"
_HERE = Path(__file__).parent
_loading = threading.Lock()
# Each loaded part's addresses, with the engine that keeps its code in memory.
_loaded: dict[str, tuple[dict[str, int], Any]] = {}


def is_compiled() -> bool:
    return os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")


def module_of(part: str) -> str:
    return f"{tables.__package__}.{part if part == EVENTS else f'disciplines.{part}'}"


def entry_points(part: str) -> dict[str, str]:
    """Each function's symbol."""
    names = ("simulate",) if part == EVENTS else ("join", "leave", "plan")
    return {name: f"qspec_{part}_{name}" for name in names}


def addresses(part: str) -> dict[str, int]:
    if not is_compiled():
        functions = {n: getattr(import_module(module_of(part)), n) for n in entry_points(part)}
        tables.UNCOMPILED.update({id(function): function for function in functions.values()})
        return {name: id(function) for name, function in functions.items()}
    prepare([part])
    return _loaded[part][0]


def prepare(parts: Iterable[str]) -> None:
    """Loads the parts. Those that the cache lacks are compiled side by side."""
    if is_compiled() and (wanted := sorted(set(parts) - _loaded.keys())):
        with _loading:
            codes = {part: _cached(part) for part in wanted if part not in _loaded}
            if not all(codes.values()):
                with _turn():
                    codes = {part: _cached(part) for part in codes}
                    codes |= _compiled([part for part, code in codes.items() if not code])
            for part, code in codes.items():
                _loaded[part] = _load(part, code)


def target_machine() -> Any:
    import llvmlite.binding as llvm

    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=3, codemodel="jitdefault", jit=True)


@cache
def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _load(part: str, code: bytes) -> tuple[dict[str, int], Any]:
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return {name: engine.get_function_address(s) for name, s in entry_points(part).items()}, engine


@cache
def _fingerprint() -> str:
    """Of all that the machine code depends on."""
    import llvmlite

    digest = hashlib.sha256(repr((sys.platform, llvmlite.__version__, _processor())).encode())
    own = [_HERE / name for name in ("compiler.py", "machine_code.py", "memory.py")]
    for path in own + sorted((_HERE / "kernel").rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:24]


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    try:
        return (Path(base) if base else Path.home() / ".cache") / "qspec"
    except RuntimeError:
        raise OSError("there is no home folder; set XDG_CACHE_HOME") from None


def _folder() -> Path:
    return cache_folder() / "kernels"


def _seal(part: str, code: bytes) -> bytes:
    return hashlib.sha256(f"{part} {_fingerprint()}".encode() + code).digest()


def _cached(part: str) -> bytes:
    """Nothing, if the file is missing, damaged or another user's."""
    try:
        path = _folder() / f"{part}-{_fingerprint()}"
        is_trusted = path.stat().st_uid in (0, getattr(os, "getuid", int)())
        content = path.read_bytes() if is_trusted and path.is_file() else b""
    except OSError:
        return b""
    return content[32:] if content[:32] == _seal(part, content[32:]) else b""


@contextmanager
def _turn() -> Iterator[None]:
    """Waits for any other process that is compiling. Without a lock, each compiles for itself."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):
            import fcntl

            _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((_folder() / "lock").open("ab")), fcntl.LOCK_EX)
        yield


def _compiled(parts: list[str]) -> dict[str, bytes]:
    if parts:
        progress.note("compiling the simulator, which takes some seconds the first time")
    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    settings |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    settings["PYTHONPATH"] = os.pathsep.join([str(_HERE.parents[2]), settings["PYTHONPATH"]])
    codes, children = {}, {}
    with ExitStack() as stack:
        for part in parts:
            command = [sys.executable, "-P", "-m", f"{__package__}.compiler", part]
            pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            child = subprocess.Popen(command, stdin=subprocess.DEVNULL, env=settings, **pipes)
            children[part] = stack.enter_context(child)
            stack.callback(child.kill)
        for part, child in children.items():
            codes[part], complaint = child.communicate()
            if child.returncode:
                said = complaint.decode(errors="replace").strip()[-2000:]
                raise RuntimeError(f"the simulator did not compile: {said}")
            with suppress(OSError):
                _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
                content = _seal(part, codes[part]) + codes[part]
                write_atomically(_folder() / f"{part}-{_fingerprint()}", content)
    return codes
