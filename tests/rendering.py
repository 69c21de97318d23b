"""MNE's 3D figures off screen, for the tests and the build of the manual."""

import subprocess
import sys
from functools import cache

import mne

# Without a display or OpenGL, Qt and VTK end the process, so another one tries first.
_TRIAL = """
import mne, pyvista
pyvista.OFF_SCREEN = True
mne.viz.set_3d_backend("pyvistaqt")
mne.viz.create_3d_figure((50, 50)).plotter.screenshot()
"""


@cache
def set_up_3d():
    """Draw off screen if that works, or else hide the backend from MNE. Tell which."""
    if subprocess.run([sys.executable, "-c", _TRIAL], capture_output=True).returncode:
        sys.modules.update(pyvista=None, pyvistaqt=None)
        return False
    import pyvista

    pyvista.OFF_SCREEN = True
    mne.viz.set_3d_backend("pyvistaqt", verbose=False)
    # Software renderers are slow at these, or draw them wrongly.
    mne.viz.set_3d_options(antialias=False, depth_peeling=False, multi_samples=1)
    return True
