"""Writing files so that a failure never leaves half of one, or spoils what was there."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_gform.errors import OutputError

if TYPE_CHECKING:
    import pandas as pd

_STAGING = ".writing-"


def _cannot_write(path: Path, error: OSError) -> OutputError:
    reason = (error.strerror or str(error)).splitlines()[0]
    return OutputError(f"Cannot write to {path}: {reason}. Choose another place, or make room there.")


def ensure_writable(folder: Path) -> None:
    """Find out now, and not after an hour of sampling."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")
    except OSError as error:
        raise _cannot_write(folder, error) from None


@contextlib.contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` once all are written, in place of the ``outdated`` ones."""
    ensure_writable(folder)
    stage = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
    try:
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
    (earlier := stage / ".earlier").mkdir()
    touched = []
    try:
        for name in dict.fromkeys([*names, *outdated]):
            if (folder / name).is_file():
                try:
                    os.link(folder / name, earlier / name)
                except OSError:
                    shutil.copy2(folder / name, earlier / name)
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
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
            else cell
        )

    texts = {name: table[name].astype(object).map(inert) for name in table if table[name].dtype.kind not in "fiub"}
    # Excel needs the byte-order mark to read accents, but other programs stumble on it, so plain text goes without.
    content = table.assign(**texts).rename(columns=inert).to_csv(index=False, float_format="%.10g", lineterminator="\n")
    path.write_bytes(content.encode("utf-8" if content.isascii() else "utf-8-sig"))
