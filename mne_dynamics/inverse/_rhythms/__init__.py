"""The default background: a sum of decays and oscillators.

``parameters`` holds them, ``em`` learns them from the data's ``spectra``, and
``smoother`` is their Wiener filter.
"""
