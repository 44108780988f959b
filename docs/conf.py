"""Sphinx settings for `make docs`. The docstrings are added to api.md as it is read."""

import inspect
import typing

import cstr_jax as cj
from cstr_jax.identification.equations import EquationFit
from cstr_jax.identification.process_fit import ProcessFit

project = "cstr_jax"
release = cj.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "literal"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# One entry may describe several names, as in "u_min, u_max: ...".
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
html_theme_options = {"page_width": "1100px", "sidebar_width": "260px"}

PUBLIC = {name: getattr(cj, name) for name in cj.__all__ if name != "plants"}
PUBLIC |= {f"plants.{name}": getattr(cj.plants, name) for name in cj.plants.__all__}
_INTERNAL = ("Estimator", "Labels", "LinearController", "Measured")
_NOT_BUILT_BY_USERS = (cj.Controller, cj.Design, cj.MPC, cj.Run)


def _is_ours(item):
    ours = inspect.isclass(item) and item.__module__.startswith("cstr_jax")
    return ours and item.__name__ not in _INTERNAL


def result_classes():
    """The classes that users reach through return values and their fields."""
    found, pending = set(), [*PUBLIC.values(), ProcessFit, EquationFit]
    while pending:
        item = pending.pop()
        if inspect.isfunction(item):
            pending.append(item.__annotations__.get("return"))
        elif typing.get_args(item):
            pending += typing.get_args(item)
        elif _is_ours(item) and item not in found:
            found.add(item)
            fields = inspect.get_annotations(item)
            pending += [kind for name, kind in fields.items() if not name.startswith("_")]
    return sorted(found - set(PUBLIC.values()), key=lambda kind: kind.__name__)


def _entry(path, item, signature=""):
    if inspect.isfunction(item):
        return f"```{{eval-rst}}\n.. autofunction:: {path}\n```"
    options = "   :members:\n   :inherited-members: tuple"
    return f"```{{eval-rst}}\n.. autoclass:: {path}{signature}\n{options}\n```"


def _add_reference(app, page, source):
    if page != "api":
        return
    parts = ["## Functions and classes"]
    for name, item in sorted(PUBLIC.items(), key=lambda pair: pair[0].lower()):
        parts.append(_entry(f"cstr_jax.{name}", item, "()" * (item in _NOT_BUILT_BY_USERS)))
    parts += ["## Results", "The functions above return these. Their modules are internal."]
    parts += [_entry(f"{kind.__module__}.{kind.__name__}", kind, "()") for kind in result_classes()]
    source[0] += "\n\n".join(["", *parts])


def _skip_bare_fields(app, what, name, member, skip, options):
    """A named tuple's fields are described by its own docstring."""
    return True if (member.__doc__ or "").startswith("Alias for field number") else None


def _keep_equations(app, what, name, member, options, lines):
    """An indented block after a colon and a blank line is shown as it is written."""
    for i, (line, blank, block) in enumerate(zip(lines, lines[1:], lines[2:], strict=False)):
        if line.endswith(":") and not blank and block.startswith("    "):
            lines[i] += ":"


def setup(app):
    app.connect("autodoc-process-docstring", _keep_equations, priority=400)  # before napoleon
    app.connect("source-read", _add_reference)
    app.connect("autodoc-skip-member", _skip_bare_fields)
