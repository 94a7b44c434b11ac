"""What a long run has done so far, on disk.

    run.json      whose work this is; run.copy.json is a spare
    tasks.log     a line for each finished task: a checksum, then JSON
    NAME.npz      the evaluations of a search; NAME.previous.npz is the save before

A torn line is skipped, and a torn search gives way to the save before. That costs only the time to
do the work again. Nothing here is ever run as code.
"""

import json
import os
import re
import shutil
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dynest.faults import InputError, Place, refusal
from dynest.runtime.files import rename_all, unused, writing_to
from dynest.runtime.warm import Snapshot

CHECKPOINT_FORMAT = 1
FOLDER = "checkpoint"
SET_ASIDE = "checkpoint.earlier"
Finished = dict[tuple[str, int], Any]
"""Results by the name of their batch and their number in it."""

_HEADERS = ("run.json", "run.copy.json")
_COMPLETE = ("complete", 0)
_OWN_FILE = re.compile(
    r"run(\.copy)?\.json|tasks\.log|draft\.npz"
    r"|(search(-\d+)?|coarse|start-\d+-\d+)(\.previous)?\.npz"
)


class Checkpoint:
    """That of a results folder."""

    def __init__(self, results: Path, read_only: bool = False) -> None:
        self.results, self.folder, self.read_only = results, results / FOLDER, read_only
        self._tasks = self.folder / "tasks.log"
        self._fresh: tuple[Mapping[str, Any], Callable[[str], None]] | None = None

    def header(self) -> dict[str, Any] | None:
        """None if there is no checkpoint."""
        for path in (paths := [self.folder / n for n in _HEADERS if (self.folder / n).is_file()]):
            try:
                header = json.loads(path.read_bytes())
                newer = header["format"] > CHECKPOINT_FORMAT
            except (OSError, ValueError, KeyError, TypeError):
                continue
            if newer:
                message = "a later version of dynest wrote this checkpoint"
                raise refusal(message, Place(str(path)), "Upgrade dynest.")
            return dict(header)
        if paths:
            raise refusal("this checkpoint is damaged", Place(str(paths[0])), "Start afresh.")
        return None

    def start_afresh(self, header: Mapping[str, Any], warn: Callable[[str], None]) -> None:
        """What is on disk stays until there is work to save, so a faulty run costs nothing."""
        self._fresh = ({"format": CHECKPOINT_FORMAT, **header}, warn)

    @property
    def exists(self) -> bool:
        """Whether the folder is a checkpoint, even a damaged one."""
        return any((self.folder / name).is_file() for name in _HEADERS)

    @property
    def is_users(self) -> bool:
        """Whether something else has the folder's name."""
        is_empty = self.folder.is_dir() and not any(self.folder.iterdir())
        return os.path.lexists(self.folder) and not is_empty and not self.exists

    def _prepare(self) -> None:
        if self._fresh is None:
            return
        header, warn = self._fresh
        draft, old = (self.results / f".dynest-{FOLDER}.{age}" for age in ("new", "old"))
        is_kept = self.folder.exists() and not self._is_spent(header["command"])
        aside = unused(self.results / SET_ASIDE) if is_kept else old
        try:
            shutil.rmtree(old, ignore_errors=True)
            draft.mkdir(parents=True, exist_ok=True)
            for name in _HEADERS:
                (draft / name).write_text(json.dumps(header, indent=2), encoding="utf-8")
            # Whole folders are renamed, so that a kill cannot leave old work under a new header.
            rename_all([(self.folder, aside)] * self.folder.exists() + [(draft, self.folder)])
        finally:
            for each in (draft, old):
                shutil.rmtree(each, ignore_errors=True)
        self._fresh = None
        if is_kept:
            warn(
                f"An earlier run's work was moved to {aside}. To go on with that run, "
                f"rename it to '{FOLDER}' and use --resume"
            )

    def _is_spent(self, command: str) -> bool:
        """Whether the folder holds nothing but a finished run of this command."""
        names = os.listdir(self.folder)
        with suppress(InputError):
            return not names or (
                all(map(_OWN_FILE.fullmatch, names))
                and (self.header() or {}).get("command") == command
                and _COMPLETE in self._read_tasks()
            )
        return False

    @property
    def holds_work(self) -> bool:
        return self._fresh is None

    def mark_complete(self) -> None:
        if self.holds_work:
            self.add_task(*_COMPLETE, None)

    def add_task(self, batch: str, number: int, result: Any) -> None:
        if self.read_only:
            return
        line = json.dumps([batch, number, result]).encode()
        with writing_to(self.results):
            self._prepare()
            # The newline goes first, so that a line torn before cannot spoil this one.
            with self._tasks.open("ab") as file:
                file.write(b"\n%08x %s" % (zlib.crc32(line), line))

    def tasks(self) -> Finished:
        return self._read_tasks() if self.holds_work else {}

    def _read_tasks(self) -> Finished:
        found = {}
        for line in self._tasks.read_bytes().split(b"\n") if self._tasks.is_file() else ():
            checksum, _, text = line.partition(b" ")
            if text and checksum == b"%08x" % zlib.crc32(text):
                batch, number, result = json.loads(text)
                found[batch, number] = result
        return found

    def _searches(self, name: str) -> tuple[Path, Path]:
        return self.folder / f"{name}.npz", self.folder / f"{name}.previous.npz"

    def save_search(self, name: str, arrays: Snapshot) -> None:
        if self.read_only:
            return
        (latest, previous), draft = self._searches(name), self.folder / "draft.npz"
        with writing_to(self.results):
            self._prepare()
            try:
                np.savez(draft, allow_pickle=False, **arrays)
                if latest.exists():
                    os.replace(latest, previous)
                os.replace(draft, latest)
            finally:
                draft.unlink(missing_ok=True)

    def search(self, name: str) -> Snapshot:
        for path in self._searches(name) if self.holds_work else ():
            try:
                with path.open("rb") as file, np.load(file) as arrays:
                    return dict(arrays)
            except Exception:  # a damaged archive fails in many ways
                continue
        return {}

    def drop_search(self, name: str) -> None:
        for path in self._searches(name) if self.holds_work and not self.read_only else ():
            path.unlink(missing_ok=True)
