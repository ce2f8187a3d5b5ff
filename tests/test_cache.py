"""The cache of machine code may cost time, and never changes an answer.

Each test runs a copy of the package, to which it adds a kernel that is quick to compile.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sojourn as sj

resource = pytest.importorskip("resource")

KERNEL = """
from sojourn._compile import kernel
from sojourn.constant import FACTOR


@kernel
def scaled(x):
    return FACTOR * x
"""
PROBE = """
import json, numba.core.event
from sojourn.probe import scaled
with numba.core.event.install_recorder("numba:compile") as compiled:
    value = scaled(1.0)
print(json.dumps([value, len(compiled.buffer) > 0]))
"""


class Copy:
    def __init__(self, folder):
        self.folder = folder
        ignore = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(sj.__file__).parent, folder / "sojourn", ignore=ignore)
        (folder / "sojourn/__init__.py").write_text("")
        (folder / "sojourn/probe.py").write_text(KERNEL)
        self.release(2)

    def release(self, factor):
        """Changes a file other than the kernel's, and keeps its size and time."""
        path = self.folder / "sojourn/constant.py"
        path.write_text(f"FACTOR = {factor}\n")
        os.utime(path, (1e9, 1e9))

    def run(self, code=PROBE, before=None):
        names = ("NUMBA_CACHE_DIR", "HOME", "XDG_CACHE_HOME")
        env = os.environ | dict.fromkeys(names, str(self.folder / "cache"))
        env |= {"PYTHONPATH": str(self.folder), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run(
            [sys.executable, "-c", code],
            cwd=self.folder,
            env=env,
            preexec_fn=before,
            capture_output=True,
            text=True,
        )
        assert (done.returncode, done.stderr) == (0, "")
        return tuple(json.loads(done.stdout))

    def machine_code(self):
        return list((self.folder / "cache").rglob("*.nbc"))


@pytest.fixture
def copy(tmp_path):
    return Copy(tmp_path)


def nearly_full():
    """Leaves room for Numba's index, and none for machine code."""
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))


@pytest.mark.slow
def test_an_upgrade_never_runs_the_old_code(copy):
    assert copy.run() == (2, True)
    assert copy.run() == (2, False)
    copy.release(3)
    assert copy.run(before=nearly_full) == (3, True)
    assert copy.run() == (3, True)


@pytest.mark.slow
def test_damage_costs_one_compilation(copy):
    copy.run()
    (path,) = copy.machine_code()
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 0xFF
    path.write_bytes(content)
    assert copy.run() == (2, True)
    os.truncate(next(path.parent.glob("*.nbi")), 10)
    assert copy.run() == (2, True)
    assert copy.run() == (2, False)


def test_a_warm_cache_is_used_where_nothing_can_be_written(copy):
    copy.run()
    refuse_writes = """
import os, sys
def refuse(event, arguments):
    if event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        raise PermissionError(13, "read-only")
import numba
sys.addaudithook(refuse)
"""
    assert copy.run(refuse_writes + PROBE) == (2, False)
    copy.release(3)
    assert copy.run(refuse_writes + PROBE) == (3, True)


def test_ctrl_c_is_heard_while_llvm_calls_back(copy):
    code = """
import json, signal, sys
from sojourn.probe import scaled
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(frame, event, argument):
    if event == "call" and frame.f_code.co_name == "_raw_object_cache_notify":
        sys.setprofile(None)
        signal.raise_signal(signal.SIGINT)
sys.setprofile(press)
try:
    scaled(1.0)
except KeyboardInterrupt:
    print(json.dumps([scaled(1.0), signal.getsignal(signal.SIGINT) is signal.default_int_handler]))
"""
    assert copy.run(code) == (2, True)


def test_the_process_keeps_its_collector_and_numba_its_settings(copy):
    code = """
import gc, json, numba
def state():
    return gc.isenabled(), gc.get_threshold(), gc.get_freeze_count(), dict(vars(numba.config))
before = state()
from sojourn.probe import scaled
print(json.dumps([scaled(1.0), state() == before]))
"""
    assert copy.run(code) == (2, True)
