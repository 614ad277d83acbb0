"""The faults of shared file systems: nothing that holds work is lost to them."""

import ctypes
import errno
import fcntl
import json
import ntpath
import os
import shutil
import socket
import stat
import sys
import threading
import time
import types
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from faults import failing
from helpers import TINY, assert_same_bits, sets, shell, started, tiny, write

from efpcli import load, system
from efpcli.api.progress import display
from efpcli.cli.app import invoke
from efpcli.errors import EfpError
from efpcli.store import lock
from efpcli.store.checkpoint import Checkpoint
from efpcli.store.files import write_bytes

SMALL = TINY | {
    "particles": 20,
    "outer.horizon": 0.2,
    "problem.data.train": 5,
    "problem.data.validation": 2,
}
FLAGS = ["--threads=1", "--checkpoint-seconds=0"]


def runs_under(directory):
    return [load(path.parent) for path in sorted(Path(directory).rglob("run.json"))]


def saved_epoch(directory):
    return max(
        json.loads(np.load(path)["record"].item())["progress"]["epoch"]
        for path in Path(directory).glob("checkpoint*.npz")
    )


@pytest.mark.parametrize("part", range(2))
@pytest.mark.parametrize("work", ["run", "resume", "sweep"])
def test_each_operation_fails_in_turn(efp, monkeypatch, capsys, work, part):
    start = ["sweep" if work == "sweep" else "run", "sine", *sets(SMALL), *FLAGS]
    start += ["--set=outer.horizon=0.1", "--seeds=2", "--workers=1"] * (work == "sweep")
    again = ["resume", "cut", *FLAGS, *["--set=outer.horizon=0.2"] * (work == "resume")]
    efp(*start, "--out=whole")
    efp(*start, "--set=outer.horizon=0.1", "--out=short")
    whole, saves, save = runs_under("whole"), {}, Checkpoint.save

    def noted(checkpoint, directory, *more):
        save(checkpoint, directory, *more)
        saves.setdefault(directory, []).append(checkpoint.epoch)

    def attempt(first, count):
        shutil.rmtree("cut", ignore_errors=True)
        saves.clear()
        if work == "resume":
            saves[Path(shutil.copytree("short", "cut"))] = [1, 1]
        with failing("cut", first, count) as log:
            code = invoke(again if work == "resume" else [*start, "--out=cut"])
        return code, log

    monkeypatch.setattr(Checkpoint, "save", noted)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    operations = attempt(10**9, 0)[1]
    assert {"read", "write", "replace", "sync", "stat"} <= set(operations)
    rng, ended = np.random.default_rng(part), 0
    # Most of a sweep's operations are those of its runs, so a sample of them serves.
    for first in range(part, len(operations), 11 if work == "sweep" else 2):
        # It passes at once, outlasts the retries, or lasts.
        code, _ = attempt(first, rng.choice([1, 4, 10**9]))
        assert "Traceback" not in capsys.readouterr().err and not list(
            Path("cut").rglob("*.damaged*")
        )
        for directory, epochs in saves.items():
            assert saved_epoch(directory) >= epochs[-2:][0], first
        ended += bool(code)
        if code:
            begun = Path("cut", "study.json" if work == "sweep" else "encoding.json").exists()
            efp(*(again if begun else [*start, "--out=cut"]))
        for one, other in zip(whole, runs_under("cut"), strict=True):
            assert_same_bits(one, other)
    assert 0 < ended < len(operations) / 2


def test_a_checkpoint_that_cannot_be_read_is_reported_and_kept(efp, monkeypatch):
    directory, read = tiny().directory, Path.read_bytes

    def stale(path):
        if path.name.startswith("checkpoint"):
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", stale)
    assert "cannot be read: Stale" in efp("resume", directory, "--set=outer.horizon=3", code=1).err
    assert saved_epoch(directory) == 20 and len(list(directory.glob("checkpoint*"))) == 2


def test_a_damaged_report_is_set_aside(efp):
    write(tiny(out="run").directory / "run.json", "")
    assert "set aside" in efp("resume", "run").err
    assert_same_bits(tiny(), load("run"))


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def without_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 0.4)


def dead_process():
    with started(sys.executable, "-c", "") as process:
        process.wait()
    return process.pid


def test_without_flock_a_dead_owner_is_told_from_a_live_one(efp, without_flock):
    longer = ["resume", tiny(out="run").directory, "--set=outer.horizon=3"]
    write("run/.lock", f"{dead_process()}\n{socket.gethostname()}\n")
    assert "Waiting" not in efp(*longer).err
    write("run/.lock", "1\nothernode\n")
    assert "othernode" in efp(*longer).err
    write("run/.lock", f"{os.getppid()}\n{socket.gethostname()}\n")
    assert "or is suspended. If it is dead, delete" in efp(*longer, code=2).err


def test_a_live_owner_on_another_host_is_respected_even_where_flock_is_local(efp):
    directory, over = tiny().directory, threading.Event()

    def beat():
        while not over.wait(0.02):
            with (directory / ".lock").open("r+") as file:
                file.write(f"1\nothernode\ntoken\n{time.monotonic():020.6f}\n")

    write(directory / ".lock", "1\nothernode\ntoken\n0\n")
    (thread := threading.Thread(target=beat)).start()
    try:
        assert "number 1 on othernode" in efp("resume", directory, code=2).err
    finally:
        over.set()
        thread.join()


@pytest.mark.parametrize(
    "left", ["1\nothernode\ntoken\n0\n", "", None], ids=["busy", "done", "gone"]
)
def test_a_writer_that_has_lost_its_lock_never_writes_again(efp, monkeypatch, left):
    def files():
        return {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}

    def usurp(*_):
        if not before:
            Path("run/.lock").unlink()
            if left is not None:
                write("run/.lock", left)
            before.update(files())

    before = {}
    monkeypatch.setattr(display, "progress", usurp)
    changes = sets(TINY | {"record.snapshots": 5})
    assert "stops without saving" in efp("run", "sine", *changes, "--out=run", code=1).err
    assert saved_epoch("run") == 0 and files() == before


def test_a_result_that_a_reader_holds_does_not_end_the_run(efp, monkeypatch):
    """As on Windows."""
    replace = os.replace

    def denied(source, target):
        if Path(target).name == "metrics.csv" and Path(target).exists():
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", denied)
    monkeypatch.setattr("efpcli.errors._PAUSES", (0,))
    assert tiny().metrics["epoch"][-1] == 20


def test_what_differs_on_windows(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", True)
    assert system.command("plot", r"runs\a b") == r'efp plot "runs\a b"'
    assert system.stream_encoding("cp1252") == "utf-8"
    monkeypatch.setattr(os.path, "relpath", ntpath.relpath)
    assert (
        system.relative_path(PureWindowsPath("D:/data/t.csv"), PureWindowsPath("C:/runs"))
        == "D:/data/t.csv"
    )


def test_a_rename_is_followed_by_a_full_sync_of_its_folder_on_macos(monkeypatch):
    events, replace = [], os.replace
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(
        fcntl, "fcntl", lambda file, how: events.append((how, stat.S_ISDIR(os.fstat(file).st_mode)))
    )
    monkeypatch.setattr(os, "replace", lambda *paths: events.append("rename") or replace(*paths))
    write_bytes(Path("file"), b"x")
    assert events == [(51, False), "rename", (51, True)]


def test_where_executable_memory_is_denied_the_message_says_so(monkeypatch):
    monkeypatch.setattr(ctypes, "CDLL", lambda name: types.SimpleNamespace(mprotect=lambda *_: -1))
    with pytest.raises(EfpError, match="denies executable memory"):
        system.require_executable_memory()


def test_a_signal_inside_a_write_waits_for_its_end():
    code = """
import os, signal
import numpy as np
from pathlib import Path
from efpcli import signals
from efpcli.errors import Stopped
from efpcli.store.files import read_arrays, write_arrays

class Interrupting:
    def __array__(self, dtype=None, copy=None):
        os.kill(os.getpid(), signal.SIGTERM)
        return np.arange(3)

signals.install()
try:
    write_arrays(Path("a.npz"), {"a": Interrupting(), "b": np.ones(2)})
except Stopped as stop:
    print(stop.exit_code, *read_arrays(Path("a.npz")))
"""
    assert shell(sys.executable, "-c", code) == ("143 a b\n", "")
