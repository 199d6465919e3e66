"""What the package says of itself, and what it takes of its machine."""

import importlib
import importlib.metadata
import os
import re

import jax
import pytest

import mlejax as mle
from mlejax._run import cores


@pytest.mark.parametrize(
    "name", ["constraints", "directions", "models", "plot", "special", "steps", "support"]
)
def test_a_namespace_is_a_module_that_can_be_imported(name):
    module = importlib.import_module(f"mlejax.{name}")
    assert module is getattr(mle, name) and module.__name__ == f"mlejax.{name}"
    assert all(hasattr(module, member) for member in module.__all__)


def test_the_version_and_the_requirements_are_declared():
    assert mle.__version__ == importlib.metadata.version("mlejax")
    needed = [line for line in importlib.metadata.requires("mlejax") if "extra" not in line]
    names = {re.match(r"\w+", line)[0] for line in needed}
    assert names == {"jax", "jaxlib", "numpy", "optax", "scipy"}


def test_show_versions_says_whether_the_path_is_tuned(capsys, monkeypatch):
    def shown():
        mle.show_versions()
        return {line[:12].strip(): line[12:] for line in capsys.readouterr().out.splitlines()}

    rows = shown()
    assert (rows["mlejax"], rows["jax"]) == (mle.__version__, jax.__version__)
    assert "cpu" in rows["devices"] and rows["tuned path"] == "on"
    with mle.options(plan="gpu"):
        assert "GPU plan" in shown()["tuned path"]
    monkeypatch.setenv("MLEJAX_PLAIN_MATH", "1")
    assert shown()["tuned path"] == "off: MLEJAX_PLAIN_MATH is set"


def version_1(quota, folder=""):
    return {f"{folder}cpu.cfs_quota_us": f"{quota}\n", f"{folder}cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("group", "root", "files", "expected"),
    [
        ("0::/", "/", {"cpu.max": "200000 100000\n"}, 2),
        ("0::/", "/", {"cpu.max": "max 100000\n"}, 16),
        ("0::/", "/", {"cpu.max": "50000 100000\n"}, 1),
        ("0::/", "/", {"cpu.max": "9900000 100000\n"}, 16),
        ("0::/", "/", {"cpu.max": "nonsense"}, 16),
        ("0::/pod/job", "/", {"pod/cpu.max": "250000 100000", "pod/job/cpu.max": "max 1"}, 3),
        ("0::/pod/job", "/", {"other/cpu.max": "100000 100000"}, 16),
        ("0::/../elsewhere", "/", {"cpu.max": "400000 100000"}, 4),
        ("4:cpu,cpuacct:/docker/a1", "/docker/a1", version_1(300000), 3),
        ("4:cpu,cpuacct:/slice/job", "/", version_1(-1) | version_1(500000, "slice/job/"), 5),
        ("4:cpu,cpuacct:/", "/", version_1(-1), 16),
        ("3:cpuset:/", "/", version_1(100000), 16),
        ("", "/", {}, 16),
    ],
)
def test_threads_respect_a_containers_quota(group, root, files, expected, tmp_path, monkeypatch):
    mount = tmp_path / "control groups"
    for name, text in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_text(text)
    kind = "cgroup2 cgroup2 rw" if group.startswith("0") else "cgroup cgroup rw,cpu,cpuacct"
    place = str(mount).replace(" ", r"\040")
    (tmp_path / "mountinfo").write_text(f"37 36 0:33 {root} {place} rw shared:9 - {kind}\n")
    (tmp_path / "cgroup").write_text(f"9:memory:/other\n{group}\n")
    monkeypatch.setattr(cores, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    assert cores.usable_cores() == expected
