"""Plug-ins installed into a scratch folder, laid out as pip would, with no network."""

import shutil
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

from lumimage.io.formats.plugins import added_readers
from lumimage.maps.catalogue import catalogue

EXAMPLE = Path(__file__).parents[2] / "examples/plugin"


def _declare(site, package, version, groups):
    info = site / f"{package.replace('-', '_')}-{version}.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: {package}\nVersion: {version}\n", encoding="utf-8"
    )
    sections = (
        f"[{group}]\n" + "".join(f"{name} = {target}\n" for name, target in entries.items())
        for group, entries in groups.items()
    )
    (info / "entry_points.txt").write_text("\n".join(sections), encoding="utf-8")


@contextmanager
def installed_plugins(folder, project=None, analysis=None, reader=None):
    """Install a project folder, and the package `a-lab` from the source of a module that defines `PLUGIN`."""
    site = folder / "site"
    if project:
        declared = tomllib.loads((project / "pyproject.toml").read_text(encoding="utf-8"))
        _declare(site, *(declared["project"][key] for key in ("name", "version", "entry-points")))
        for package in declared["tool"]["setuptools"]["packages"]:
            shutil.copytree(project / package, site / package)
    if source := analysis or reader:
        group = "lumimage.analyses" if analysis else "lumimage.readers"
        _declare(site, "a-lab", "2.0", {group: {"bad": "a_lab:PLUGIN"}})
        (site / "a_lab.py").write_text(source, encoding="utf-8")
    sys.path.insert(0, str(site))
    catalogue.cache_clear(), added_readers.cache_clear()
    try:
        yield site
    finally:
        sys.path.remove(str(site))
        catalogue.cache_clear(), added_readers.cache_clear()
        for name in [name for name in sys.modules if name.startswith(("a_lab", "lumimage_example"))]:
            del sys.modules[name]
