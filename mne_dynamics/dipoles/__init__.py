"""Dipoles under the likelihood of noise in space and time."""

from ._fit import fit_dipoles

__all__ = ["fit_dipoles"]
