"""Writing files so that a failure never leaves half of one or spoils what was there, and two runs never mix theirs."""

import contextlib
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_gform.runtime.errors import OutputError

if TYPE_CHECKING:
    import pandas as pd

_STAGING = ".bayes-gform-writing-"
_LOCK = ".bayes-gform-lock"
# Long enough for another program to save one file.
_SECONDS_OF_PATIENCE = 2.0


def _destination(folder: Path) -> Path:
    """A file that is saved into a scratch folder is on its way to the folder above."""
    while folder.name.startswith(_STAGING):
        folder = folder.parent
    return folder


def route(saved: Path, target: Path | None) -> str | None:
    """The relative path from the folder of a file that is being saved to another file.

    Saved files are shared. So there is none where it would spell out the whole path, or the name of the user's home.
    """
    if target is None:
        return None
    folder = _destination(saved.parent).resolve()
    target = target.parent.resolve() / target.name
    shared = [parent for parent in target.parents[:-1] if folder.is_relative_to(parent)]
    if not shared:
        return None
    home = Path(os.path.expanduser("~")).resolve()
    if target.is_relative_to(home) and not folder.is_relative_to(home):
        return None
    return Path(os.path.relpath(target, folder)).as_posix()


def _cannot_write(folder: Path, error: OSError) -> OutputError:
    path = _destination(folder)
    reason = (error.strerror or str(error)).splitlines()[0]
    return OutputError(f"Cannot write to {path}: {reason}. Choose another place, or make room there.")


@contextlib.contextmanager
def locked(folder: Path, wait: bool = True) -> Iterator[None]:
    """Keep other writers out of a folder. The thread that holds it may take it again.

    The lock is the operating system's, so it ends with a process that is killed. Taking it shows that the folder can
    be written to. A folder that was made for it is removed again if nothing was written.
    """
    from filelock import FileLock, Timeout

    folder = _destination(folder)
    new_folders = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    # Any colleague must be able to open the file that a killed run leaves.
    lock = FileLock(os.path.join(os.path.realpath(folder), _LOCK), mode=0o666, is_singleton=True)
    try:
        try:
            lock.acquire(timeout=_SECONDS_OF_PATIENCE)
        except Timeout:
            busy = f"Another run is writing to {folder}."
            if not wait:
                raise OutputError(f"{busy} Wait for it to end, or choose another folder.") from None
            print(f"{busy} Waiting for it to end.", file=sys.stderr)
            lock.acquire()
    except OSError as error:
        raise _cannot_write(folder, error) from None
    is_outermost = lock.lock_counter == 1
    try:
        if is_outermost:
            for abandoned in folder.glob(f"{_STAGING}*"):
                shutil.rmtree(abandoned, ignore_errors=True)
        yield
    finally:
        if is_outermost:
            # Before the release, or a waiter could lock a file that then vanishes. Windows refuses to remove an open
            # file, and there filelock removes it.
            with contextlib.suppress(OSError):
                os.unlink(lock.lock_file)
        lock.release()
        with contextlib.suppress(OSError):
            for path in new_folders:
                path.rmdir()


@contextlib.contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` once all are written, in place of the ``outdated`` ones."""
    # Not from tempfile: on Windows, files that are made in its folders stay private to their owner when they are moved.
    stage = folder / f"{_STAGING}{secrets.token_hex(4)}"
    with locked(folder):
        try:
            stage.mkdir()
            yield stage
            _swap(stage, folder, outdated)
        except OSError as error:
            raise _cannot_write(folder, error) from None
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def _swap(stage: Path, folder: Path, outdated: Iterable[str]) -> None:
    """All the files or none: on Windows, one that is open in a spreadsheet refuses to be replaced."""
    names = sorted(path.name for path in stage.iterdir())
    if taken := [name for name in names if (folder / name).is_dir()]:
        raise IsADirectoryError(0, f"{taken[0]} is a folder")
    for name in names:
        # Without this, a power cut just after the swap could leave empty files.
        with open(stage / name, "rb+") as file:
            os.fsync(file.fileno())
    (earlier := stage / ".earlier").mkdir()
    affected = list(dict.fromkeys([*names, *outdated]))
    for name in (name for name in affected if (folder / name).is_file()):
        try:
            os.link(folder / name, earlier / name)
        except OSError:
            shutil.copy2(folder / name, earlier / name)
    touched = []
    try:
        for name in affected:
            if name in names:
                os.replace(stage / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
            touched.append(name)
    except BaseException:
        for name in touched:
            if (earlier / name).exists():
                os.replace(earlier / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        raise


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path whose file becomes ``path`` once it is written."""
    with staged(path.parent) as stage:
        yield stage / path.name


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which keeps it text."""

    def inert(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        # Python 3.11 leaves a lone carriage return unquoted, and the text after it would start a cell of its own.
        text = cell.replace("\r\n", "\n").replace("\r", "\n")
        return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) or text.startswith("\t") else text

    texts = {name: table[name].astype(object).map(inert) for name in table if table[name].dtype.kind not in "fiub"}
    # Excel needs the byte-order mark to read accents, but other programs stumble on it, so plain text goes without.
    content = table.assign(**texts).rename(columns=inert).to_csv(index=False, float_format="%.10g", lineterminator="\n")
    path.write_bytes(content.encode("utf-8" if content.isascii() else "utf-8-sig"))
