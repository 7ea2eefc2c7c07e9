"""Where the LHAPDF6 set that a configuration names is to be found."""

import os
from importlib import resources
from pathlib import Path

from jaxme.errors import InputError

_SHIPPED = "CTEQ6L1"
_SEARCH_PATHS = ("LHAPDF_DATA_PATH", "LHAPATH")


def _member_at(path: Path) -> Path | None:
    """The member file, if ``path`` is one, or a set's folder, or that with a member's number."""
    if path.is_file():
        return path
    member = 0
    if path.name.isdecimal() and not path.is_dir():
        member = int(path.name)
        path = path.parent
    names = (f"{path.name}_{member:04d}.dat{suffix}" for suffix in ("", ".gz"))
    return next((path / name for name in names if (path / name).is_file()), None)


def _search_path() -> list[str]:
    folders = os.pathsep.join(os.environ.get(name, "") for name in _SEARCH_PATHS)
    return [folder for folder in folders.split(os.pathsep) if folder]


def _member_named(name: str) -> Path | None:
    if name.upper() == _SHIPPED:
        return Path(str(resources.files("jaxme") / "data" / f"{_SHIPPED}_0000.dat.gz"))
    path = Path(name).expanduser()
    places = (path, *(Path(folder) / path for folder in _search_path()))
    return next(filter(None, map(_member_at, places)), None)


def find_member(name: str) -> Path:
    """The member file for 'CTEQ6L1', a file, a set's folder, or 'Set' or 'Set/3' on the path."""
    if found := _member_named(name):
        return found
    raise InputError(
        f"physics.pdf = {name!r} was not found. Give '{_SHIPPED}', the path of an LHAPDF6 set, or "
        f"the name of a set in {' or '.join(_SEARCH_PATHS)} "
        f"(now: {os.pathsep.join(_search_path()) or 'not set'})"
    )


def find_info(name: str) -> Path:
    """The .info file of a set, by its folder or by its name on the search path."""
    path = Path(name).expanduser()
    for folder in (path, *(Path(each) / path for each in _search_path())):
        if (info := folder / f"{folder.name}.info").is_file():
            return info
    raise InputError(
        f"pdf = {name!r} was not found. Give the folder of an LHAPDF6 set with its .info file, or "
        f"the name of a set in {' or '.join(_SEARCH_PATHS)}"
    )


def beside(name: str, folder: Path) -> str:
    """What a configuration in ``folder`` means by ``name``: a set there comes before any other."""
    local = folder.absolute() / name
    if name.upper() == _SHIPPED or not (member := _member_at(local)):
        return name
    # A set's name that finds the same file anyway stays as it is, as stored results compare it.
    elsewhere = _member_named(name)
    is_path = "/" in name and local.exists()
    return name if not is_path and elsewhere and elsewhere.samefile(member) else str(local)
