"""The public surface, as a set of names.

At each release, `make promises` adds today's names to released.json. Nothing ever leaves that file.
"""

import ast
import inspect
import json
import pkgutil
import tempfile
from pathlib import Path

import typer
from pydantic import BaseModel

import lumimage
from lumimage import plugin, steps
from lumimage.cli import build_app
from lumimage.pipeline import known_maps
from lumimage.settings import Settings

ROOT = Path(__file__).parents[2]
RELEASED = Path(__file__).with_name("released.json")

# What the manual and examples/ use of the public classes.
MEMBERS = {
    "lumimage:Measurement": "name shape settings voltage current_density suns",
    "lumimage.plugin:Context": "measurement findings asked need use",
    "lumimage.plugin:Findings": "results warn check assume add_curve estimate",
    "lumimage.plugin:Inputs": "of cell_voltage",
    "lumimage.plugin:KeyFigure": "of",
    "lumimage.plugin:Source": "read files",
    "lumimage:Results": "is_comparison skipped curves summary warnings save",
    "lumimage:Live": "push submit preview close __enter__ __exit__",
    "lumimage:MDAHandler": "frameReady check __enter__ __exit__",
    "lumimage.live.preview:Preview": "number signal flags vint vint_relative rs saturated too_dim "
    "suggested_exposure_s warnings",
    "lumimage.simulation.camera:SimulatedCamera": "expose",
    "lumimage.simulation.thinfilm:ThinFilmCell": "make operate glow",
}
MADE_BY_LUMIMAGE = (
    "Measurement",
    "Results",
    "Preview",
    "ThinFilmCell",
    "Context",
    "Findings",
    "Inputs",
    "Settings",
)
"""Users get these from a function, so their constructors are not public."""

SAMPLES = sorted(folder.name for folder in (ROOT / "test_images").iterdir() if folder.is_dir())


def find(name):
    """The object called `module:attribute` or `module:Class.member`."""
    owner, _, member = name.rpartition(".") if "." in name.partition(":")[2] else (name, "", "")
    found = pkgutil.resolve_name(owner)
    if member and member in getattr(found, "__dataclass_fields__", ()):
        return None
    return getattr(found, member) if member else found


def arguments(name):
    """Such as ["path", "maps=", "*tiff=", "**conditions"]: = has a default, * is keyword-only."""
    found = find(name)
    plain_class = inspect.isclass(found) and (
        issubclass(found, Exception) or found.__name__ in MADE_BY_LUMIMAGE
    )
    if not callable(found) or plain_class or name.endswith("__"):
        return None
    marks = {"KEYWORD_ONLY": "*", "VAR_KEYWORD": "**", "VAR_POSITIONAL": "..."}
    return [
        marks.get(one.kind.name, "") + one.name + ("" if one.default is one.empty else "=")
        for one in inspect.signature(found).parameters.values()
    ]


def breaks(released, today):
    """Why a call that fits the released arguments may not fit today's; empty if every such call fits."""

    def positional(names):
        return [name.rstrip("=") for name in names if not name.startswith("*")]

    was, now = (
        {name.strip("*="): name.endswith("=") or "**" in name for name in both} for both in (released, today)
    )
    faults = [f"{name} is gone" for name in was if name not in now]
    faults += [
        f"{name} is now required" for name, optional in now.items() if not optional and was.get(name, True)
    ]
    if positional(today)[: len(positional(released))] != positional(released):
        faults.append("the order has changed")
    return faults


def python_names():
    names = [f"{module.__name__}:{name}" for module in (lumimage, steps) for name in module.__all__]
    # People also import a name from the module that defines it, as their editor suggests.
    names += [f"{find(name).__module__}:{name.partition(':')[2]}" for name in names if callable(find(name))]
    # Plug-ins are told to import from this one module, so its names may move behind it.
    names += [f"{plugin.__name__}:{name}" for name in plugin.__all__]
    names += [f"{owner}.{member}" for owner, members in MEMBERS.items() for member in members.split()]
    for example in (ROOT / "examples").rglob("*.py"):
        for node in ast.walk(ast.parse(example.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "lumimage":
                names += [f"{node.module}:{alias.name}" for alias in node.names if alias.name != "plugin"]
    return {name: arguments(name) for name in names}


def command_lines():
    group = typer.main.get_command(build_app())
    names = set(group.commands)
    for name, command in {"": group, **group.commands}.items():
        for one in command.params:
            flags = one.opts + one.secondary_opts if one.param_type_name == "option" else [one.name.upper()]
            names |= {f"{name} {flag}".strip() for flag in flags}
    return names


def settings_keys(section=Settings, prefix=""):
    names = set()
    for name, field in section.model_fields.items():
        nested = inspect.isclass(field.annotation) and issubclass(field.annotation, BaseModel)
        names |= settings_keys(field.annotation, f"{name}.") if nested else {prefix + name}
    return names


def map_names():
    return {f"{name} [{info.units}]" for name, info in known_maps().items()}


def result_names(sample, folder):
    """The files, maps, keys and columns that a run of one sample gives."""
    measurement = lumimage.open(ROOT / "test_images" / sample)
    results = lumimage.load(lumimage.analyze(measurement).save(folder))
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    parts = {
        "file": summary["files"],
        "variable": results.maps.variables,
        "summary": summary,
        "result": summary["results"],
        "detail": {key for details in summary["result_details"].values() for key in details},
        "curve": summary["curves"],
        **{f"table {name}": table["columns"] for name, table in summary["tables"].items()},
    }
    return {f"{part}: {name}" for part, names in parts.items() for name in names}


def texts_in_source():
    trees = (ast.parse(file.read_text(encoding="utf-8")) for file in (ROOT / "src").rglob("*.py"))
    return {node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)}


def released():
    return json.loads(RELEASED.read_text(encoding="utf-8"))


def record():
    promised = released()
    promised["python"] = dict(sorted({**promised["python"], **python_names()}.items()))
    today = {"commands": command_lines(), "settings": settings_keys(), "maps": map_names()}
    with tempfile.TemporaryDirectory() as folder:
        today |= {sample: result_names(sample, Path(folder) / sample) for sample in SAMPLES}
    for kind, names in today.items():
        promised[kind] = sorted({*promised.get(kind, ()), *names})
    RELEASED.write_text(json.dumps(promised, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    record()
