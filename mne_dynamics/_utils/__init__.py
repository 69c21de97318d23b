"""Checks, logging, limits of size, parallel work, figures and the estimators' base."""
