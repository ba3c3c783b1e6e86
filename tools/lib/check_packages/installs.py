"""Tries each way of installing in a clean place, away from the checkout."""

import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tools.lib.check_packages.hosts import fresh_hosts
from tools.lib.check_packages.shell import TOP, expect, passed, run

CONDA_PYTHON = "3.14"
TRY_LAB = Path(__file__).with_name("try-lab")


def check_deb(package: Path, image: Path, work: Path) -> None:
    with fresh_hosts(image, work, {"solo": "10.74.40.1"}) as hosts:
        host = hosts["solo"]
        host.put(package, "/tmp/goldrush.deb")
        host.put(TRY_LAB, "/tmp/try-lab")
        host.run("apt-get update; apt-get install -y /tmp/goldrush.deb")
        expect(not host.succeeds("command -v cc gcc pip pip3"), "it brings no compiler and no pip")
        host.run("runuser -u vagrant /tmp/try-lab")
        host.run("goldrush plan metadata --copies 2 --pages 2 --mttf 900 --mttr 9 --plot a.png")
        passed("the Debian package, with a lab run by a user who is not root")


def check_pip(_package: Path, _image: Path, work: Path) -> None:
    with ThreadPoolExecutor() as pool:
        installs = {"git": pool.submit(_environment, work / "git", f"git+file://{TOP}")}
        for name, file in zip(("sdist", "wheel"), _build(work), strict=True):
            installs[name] = pool.submit(_environment, work / name, file)
    for name, programs in installs.items():
        run("env", "-i", f"PATH={programs.result()}:/usr/bin:/bin", TRY_LAB)
        passed(f"the install from {name}")


def check_conda(_package: Path, _image: Path, work: Path) -> None:
    """conda-forge builds Python against an old C library, so parts of `os` are missing from it."""
    expect(shutil.which("micromamba"), "micromamba is installed, for this check alone")
    python = work / "python"
    run("micromamba", "create", "-qy", "-p", python, "-c", "conda-forge", f"python={CONDA_PYTHON}")
    programs = _environment(work / "environment", f"git+file://{TOP}", python / "bin/python")
    run("env", "-i", f"PATH={programs}:/usr/bin:/bin", TRY_LAB)
    passed(f"the install under conda-forge's Python {CONDA_PYTHON}")


def _environment(folder: Path, requirement: object, python: object = "/usr/bin/python3") -> Path:
    run(python, "-m", "venv", folder)
    run(folder / "bin/pip", "install", requirement, cwd=folder)
    return folder / "bin"


def _build(work: Path) -> tuple[Path, Path]:
    """From what is committed. The wheel is built from the sdist."""
    source = work / "source"
    run("git", "clone", TOP, source)
    run(_environment(work / "builder", "build") / "pyproject-build", source)
    (sdist,), (wheel,) = source.glob("dist/*.tar.gz"), source.glob("dist/*.whl")
    wanted = run("git", "ls-files", "fom", "goldrush", cwd=source).split()
    with zipfile.ZipFile(wheel) as archive:
        missing = {name for name in wanted if not name.endswith(".c")} - set(archive.namelist())
    expect(not missing, f"the wheel has {sorted(missing)}")
    return sdist, wheel
