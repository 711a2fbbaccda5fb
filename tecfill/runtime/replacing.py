"""Replacing several files as one step: the older ones are kept until the last is in place."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path


class Replacements:
    """The files that a run has replaced, added or removed, and the means to undo that.

    `folders` holds open the temporary folders in which the older files wait.
    """

    def __init__(self) -> None:
        self.folders = ExitStack()
        self._moves: list[tuple[Path | None, Path, Path | None]] = []

    def replace(self, target: Path, new: Path | None, older: Path) -> None:
        """Move `new` to `target`, or with None remove the target. What was there goes to `older`.

        A file is replaced in one rename where the disk has hard links. A folder needs two.
        """
        existed = os.path.lexists(target)
        self._moves.append((new, target, older if existed else None))  # before a signal can come
        if existed and not (new and new.is_file() and _link(target, older)):
            target.replace(older)
        if new is not None:
            new.replace(target)

    def undo(self) -> None:
        """Put the older files back, which takes no room on the disk."""
        while self._moves:
            new, target, older = self._moves[-1]
            with suppress(OSError):
                if older is None:
                    if new and not new.exists():
                        target.replace(new)
                elif os.path.lexists(older):
                    if new and target.is_dir():
                        target.replace(new)
                    older.replace(target)
            self._moves.pop()  # last, so that an interrupted undo can be repeated


_CURRENT: ContextVar[Replacements | None] = ContextVar("replacements", default=None)


@contextmanager
def all_or_nothing() -> Iterator[Replacements]:
    """Make the files that are written in this block stand or fall together.

    A signal undoes them all, and so does a write that fails. Other errors do not: a batch with
    a failed file keeps its summary. A block inside another is part of the outer one.
    """
    if (outer := _CURRENT.get()) is not None:
        yield outer
        return
    replacements = Replacements()
    token = _CURRENT.set(replacements)
    try:
        yield replacements
    except BaseException as error:
        if not isinstance(error, Exception | SystemExit):
            replacements.undo()
        raise
    finally:
        _CURRENT.reset(token)
        replacements.folders.close()


def _link(file: Path, name: Path) -> bool:
    try:
        os.link(file, name)
    except OSError:
        return False
    return True
