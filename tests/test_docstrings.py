"""Every public function, class and method is documented in full, and its example runs."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import jaxcov


def public_objects():
    found = {name: getattr(jaxcov, name) for name in jaxcov.__all__}
    for kind in filter(inspect.isclass, list(found.values())):
        for name, member in inspect.getmembers(kind, inspect.isfunction):
            if not name.startswith("_") and member.__module__.startswith("jaxcov"):
                found[member.__qualname__] = member
    return found


PUBLIC = public_objects()


def entries(doc, *sections):
    """The names that these sections of a docstring describe."""
    bodies = re.findall(rf"^(?:{'|'.join(sections)}):\n((?: .*\n)+)", doc + "\n", re.MULTILINE)
    return set(re.findall(r"^    \**(\w+):", "".join(bodies), re.MULTILINE))


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_and_field_is_described(name):
    public = PUBLIC[name]
    doc = inspect.getdoc(public)
    if inspect.isfunction(public):
        signature = inspect.signature(public)
        assert entries(doc, "Args") == set(signature.parameters) - {"self"}
        assert entries(doc, "Raises")
        assert "\nReturns:\n" in doc or signature.return_annotation is None
    else:
        own = dataclasses.fields(public) if dataclasses.is_dataclass(public) else ()
        fields = {*(field.name for field in own), *getattr(public, "_fields", ())}
        assert entries(doc, "Attributes") == {f for f in fields if not f.startswith("_")}


@pytest.mark.parametrize("name", PUBLIC)
def test_example_prints_what_is_shown(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed
