"""MNE objects as clean arrays, and back."""
