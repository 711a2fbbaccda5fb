"""Comparisons of a stored JSON value with a new one, which may have more keys."""

import pytest


def entries(tree, path=""):
    """Every leaf of a JSON value, by its path."""
    if not isinstance(tree, dict | list):
        return {path: tree}
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {k: v for key, item in items for k, v in entries(item, f"{path}/{key}").items()}


def assert_holds(new, old):
    found = entries(new)
    for path, leaf in entries(old).items():
        assert found[path] == (pytest.approx(leaf, rel=1e-5) if type(leaf) is float else leaf), path


def kinds(tree):
    """The JSON type at each path, going by the first item of every list. A null has any type."""
    names = {int: "float"}
    return {
        path: names.get(type(leaf), type(leaf).__name__)
        for path, leaf in entries(tree).items()
        if not any(step.isdigit() and step != "0" for step in path.split("/"))
    }
