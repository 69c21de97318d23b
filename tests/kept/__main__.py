"""Write the missing files with a release: ``python -m kept v1``.

The release and the folder ``tests`` must be on ``PYTHONPATH``.
"""

import sys

import numpy as np

from . import FILES, blind, covariance, digest, emg, inverse, mvar, quietly

for method in (blind, covariance, emg, inverse, mvar):
    folder = FILES / sys.argv[1] / method.__name__.split(".")[-1]
    folder.mkdir(parents=True, exist_ok=True)
    for name, (_, fit) in method.CASES.items():
        if not (folder / f"{name}.h5").exists():
            with quietly():
                fitted = fit()
                outputs = digest(method.outputs(name, fitted))
            np.savez_compressed(folder / f"{name}.npz", **outputs)
            fitted.save(folder / f"{name}.h5")
