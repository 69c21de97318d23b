"""The default background: a sum of decays and oscillators.

``parameters`` holds them, and ``em`` learns them from the data's ``spectra``. Their
``operator`` is a Wiener filter, with a ``causal`` form, and with a term for an
evoked response.
"""
