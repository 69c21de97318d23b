"""Picking the attributes of a version 1 object."""

from ..encoding import Record


def take(old: Record, same: str = "", **renamed: str) -> Record:
    """Pick the attributes that keep their names, and others as ``new="old"``."""
    names = {name: name for name in same.split()} | renamed
    return {field: old[name] for field, name in names.items()}
