"""The package is a stack of floors, and a module imports only from its own and those below."""

import ast
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

import cstr_jax

FLOORS = (
    "host", "compiler", "drawing", "model", "plants", "qp", "control", "simulation",
    "identification", "tuning", "evidence", "design_file", "designing", "study_file", "export",
    "report", "paper", "cli",
)  # fmt: skip
ROOT = Path(cstr_jax.__file__).parent
MODULES = sorted(path.relative_to(ROOT) for path in ROOT.glob("*/**/*.py"))


def upward_imports(module, source):
    """Also those inside functions, and those for types alone. A public name is above them all."""
    package, names = ".".join(["cstr_jax", *module.parent.parts]), []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{origin}.{alias.name}" for alias in node.names]
    below = FLOORS[: FLOORS.index(module.parts[0]) + 1]
    allowed = tuple(f"cstr_jax.{name}." for name in (*below, "__version__"))
    ours = (name for name in names if name.partition(".")[0] == "cstr_jax")
    return [name for name in ours if not f"{name}.".startswith(allowed)]


def test_no_import_runs_upward():
    assert {module.parts[0] for module in MODULES} == set(FLOORS)
    found = {each: upward_imports(each, (ROOT / each).read_text("utf-8")) for each in MODULES}
    assert {str(module): names for module, names in found.items() if names} == {}


def test_an_upward_import_is_found_however_it_is_written():
    for line in ("import cstr_jax", "from cstr_jax import PI, host", "from ..report.page import P"):
        assert len(upward_imports(Path("model/plant.py"), f"def f():\n    {line}")) == 1


def test_no_two_files_share_a_name():
    counts = Counter(module.name for module in MODULES if module.name != "__init__.py")
    assert [name for name, count in counts.items() if count > 1] == []
