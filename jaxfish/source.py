"""A hash of the package's source code, which tells whether two processes run the same jaxfish.

The hash is taken when `jaxfish` is imported. Most modules are imported later, on first use, so a
process whose files have changed since then may hold a mixture of old and new code.
"""

import hashlib
import os

_PACKAGE = os.path.dirname(__file__)


def hash_files(package: str = _PACKAGE) -> str:
    """Hash the name and content of every Python file in the package, whatever its line endings."""
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(package):
        subfolders[:] = sorted(name for name in subfolders if name.isidentifier())
        prefix = folder.removeprefix(package).replace(os.sep, "/")
        for name in sorted(names):
            # An editor's lock file, such as ".#model.py", cannot be imported and is left out.
            if name.endswith(".py") and name.removesuffix(".py").isidentifier():
                with open(os.path.join(folder, name), "rb") as file:
                    content = file.read().replace(b"\r\n", b"\n")
                digest.update(f"{prefix}/{name} {len(content)}\n".encode() + content)
    return digest.hexdigest()


HASH_AT_IMPORT = hash_files()


def has_changed() -> bool:
    """Tell whether the package's files have been edited or upgraded since it was imported."""
    try:
        return hash_files() != HASH_AT_IMPORT
    except OSError:  # an upgrade is removing files at this moment
        return True
