"""Records and files. All that only an old format needs is in ``migration``."""
