"""How many cores this process may use: its affinity, and its container's quota."""

import functools
import math
import os
import pathlib
import re
from collections.abc import Iterator

_PROCESS = pathlib.Path("/proc/self")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    quotas = (_quota(folder) for folder in _groups(_PROCESS, _text(_PROCESS / "cgroup")))
    return min([cores, *filter(None, quotas)])


def _text(file: pathlib.Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def _quota(folder: pathlib.Path) -> int | None:
    """The cores' worth of time that one control group allows, rounded up; None for no limit."""
    words = _text(folder / "cpu.max").split()  # Version 2.
    words = words or [_text(folder / f"cpu.cfs_{name}_us").strip() for name in ("quota", "period")]
    if len(words) != 2 or not all(word.isdecimal() and int(word) for word in words):
        return None
    return math.ceil(int(words[0]) / int(words[1]))


@functools.cache
def _groups(process: pathlib.Path, memberships: str) -> tuple[pathlib.Path, ...]:
    """The folders of this process's CPU control groups and their parents, whose limits all hold."""
    folders = []
    for match in re.finditer(r"^\d+:([^:]*):(.*)$", memberships, re.MULTILINE):
        controllers, group = match[1], pathlib.PurePosixPath(match[2])
        if controllers and "cpu" not in controllers.split(","):
            continue
        for root, mount in _mounts(process, "cgroup" if controllers else "cgroup2"):
            # A container may be told the host's name for a group that is mounted as its root.
            inside = group.is_relative_to(root) and ".." not in group.parts
            within = group.relative_to(root) if inside else pathlib.PurePosixPath()
            folders += [mount / part for part in (within, *within.parents)]
    return tuple(folders)


def _mounts(process: pathlib.Path, kind: str) -> Iterator[tuple[str, pathlib.Path]]:
    """For each mount of that kind that can limit the CPU: the group at its root, and its place."""
    pattern = rf"^\S+ \S+ \S+ (\S+) (\S+) .* - {kind} \S+ (\S+)$"
    for root, place, options in re.findall(pattern, _text(process / "mountinfo"), re.MULTILINE):
        if kind == "cgroup2" or "cpu" in options.split(","):
            yield _unescaped(root), pathlib.Path(_unescaped(place))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
