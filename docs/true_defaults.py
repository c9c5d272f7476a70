"""A Griffe extension: the API reference takes defaults from the live signature, and types as they are written.

Griffe gives every name in an entry such as ``lam, lam_graph, lam_ridge`` the default of the first, and
reads a type such as ``"x-residuals"`` as Python.
"""

import html
import inspect
import pkgutil
import re

import griffe


class TrueDefaults(griffe.Extension):
    def on_object(self, *, obj, **kwargs):
        if not (obj.is_class or obj.is_function) or not obj.docstring or "Parameters\n" not in obj.docstring.value:
            return
        signature = inspect.signature(pkgutil.resolve_name(obj.path)).parameters
        typed = re.findall(r"(?m)^([\w, ]+) : (.+)$", obj.docstring.value)
        types = {name: text for names, text in typed for name in names.split(", ")}
        for section in obj.docstring.parsed:
            if section.kind is griffe.DocstringSectionKind.parameters:
                section.value = [entry for entry in section.value if entry.name.lstrip("*") in signature]
                for entry in section.value:
                    default = signature[entry.name.lstrip("*")].default
                    entry.value = None if default is inspect.Parameter.empty else repr(default)
                    entry.annotation = html.escape(types.get(entry.name, ""), quote=False) or None
