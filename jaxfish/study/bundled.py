"""The studies that ship with the package."""

import tomllib
from pathlib import Path

STUDY_FILE = "study.toml"


def folders() -> dict[str, Path]:
    """Return each bundled study's folder by name. They are in the package, or in `models/` in a checkout."""
    package = Path(__file__).parents[1]
    home = package / "_models" if (package / "_models").is_dir() else package.parent / "models"
    return {path.parent.name: path.parent for path in sorted(home.glob(f"*/{STUDY_FILE}"))}


def titles() -> dict[str, str]:
    """Return each bundled study's title, by name."""
    return {
        name: tomllib.loads((folder / STUDY_FILE).read_text("utf-8"))["title"]
        for name, folder in folders().items()
    }
