"""Write the missing files with a release: ``python -m kept v3 [method ...]``.

The release and the folder ``tests`` must be on ``PYTHONPATH``.
"""

import sys
from importlib import import_module

import numpy as np

from . import FILES, LATER, digest, quietly

for module in sys.argv[2:] or LATER[int(sys.argv[1][1:])]:
    method, folder = import_module(f"kept.{module}"), FILES / sys.argv[1] / module
    folder.mkdir(parents=True, exist_ok=True)
    for name, (_, fit) in method.CASES.items():
        if not (folder / f"{name}.h5").exists():
            with quietly():
                fitted = fit()
                outputs = digest(method.outputs(name, fitted))
            np.savez_compressed(folder / f"{name}.npz", **outputs)
            fitted.save(folder / f"{name}.h5")
