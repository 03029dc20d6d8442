"""The studies that ship with the package."""

import runpy
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_gform.runtime.errors import OutputError, StudyError, suggest
from bayes_gform.runtime.files import staged

if TYPE_CHECKING:
    import pandas as pd

PREFIX = "gallery:"
"""A study whose ``file`` is this and a name has that gallery study's data, wherever the package is installed."""

_GENERATED = "cohort.csv.gz"


def folders() -> dict[str, Path]:
    # The gallery is inside the package in a wheel, and beside it in a checkout.
    here = Path(__file__).parents[1]
    root = here / "models" if (here / "models").is_dir() else here.parent / "models"
    return {path.parent.name: path.parent for path in sorted(root.glob("*/study.toml"))}


def folder(name: str) -> Path:
    if name not in (known := folders()):
        raise StudyError(f"'{name}' is neither a study file nor a study in the gallery.{suggest(name, known)}")
    return known[name]


def data(name: str) -> "Path | pd.DataFrame":
    """A real cohort's file, or a simulated cohort fresh from its seeded generator."""
    generator = folder(name) / "generate.py"
    return runpy.run_path(str(generator))["generate"]() if generator.exists() else next(folder(name).glob("*.csv"))


def copy(name: str, target: Path) -> None:
    """Write a study and its data to a folder, to edit. Nothing that is there is overwritten."""
    sources = [path for path in folder(name).iterdir() if path.is_file() and path.name != _GENERATED]
    with staged(target) as stage:
        for file_name in [*(path.name for path in sources), _GENERATED]:
            if (target / file_name).exists():
                raise OutputError(f"{target} already holds {file_name}. Choose another folder.")
        for path in sources:
            shutil.copyfile(path, stage / path.name)
        if not isinstance(cohort := data(name), Path):
            cohort.to_csv(stage / _GENERATED, index=False, compression={"method": "gzip", "compresslevel": 3})
