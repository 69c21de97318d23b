"""From a recorded channel to a trace whose rest is white noise of a known variance.

The steps, in order: dropouts (``gaps``), upsampling, envelopes, the band that the
signal fills, line noise, drift, repeating artefacts, prewhitening and the noise floor.
"""
