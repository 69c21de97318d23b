"""Source localisation in a state-space model, by smoothing and EM.

    x[t+1] = A x[t] + Σ B[τ] u[t-τ] + v[t]        v ~ N(0, Q)
    y[t]   = C x[t] + w[t]                        w ~ N(0, R)

The model is linear, so the currents x are a *response*, which the stimuli u drive
through B, plus a *background*, which v drives.

The response is a few components, each a topography times a time course. In a basis
that is local in time and frequency, the coefficient a, in band s, of an average times
the root of its count follows

    y[a] = Σ_l b[a, l] f[l] + noise        b[a, l] ~ N(0, h[a, l]),  noise ~ N(0, N[s])

Each topography has a posterior over the locations of its source, and its currents are
the mean over them. What the components leave is passed on as diffuse currents.

The background has one of two forms. *Coupled* is one process whose A joins
neighbours, with a Kalman smoother. *Rhythms* stacks several processes k in the state,
each with its own spectrum and Q. Their steady smoother is a Wiener filter for

    y(f) ~ N(0, R(f) + Σ_k s[k, f] C diag(q[k]) C')

======  ======================  ====================================================
Symbol  Name in the code        Meaning
======  ======================  ====================================================
x       states                  the current along each orientation of each source
y       data                    the sensors, as whitened components
C       Head.gain               the lead field
u       Stimuli, design         which lag of which condition acts on a sample
A       Parameters.alpha        the weights of the Kernels that sum to A
B       Parameters.inputs       only where B is free or given, without a prior
Q       Parameters.q            the process noise of each source
R       Parameters.noise        the sensor noise of each component
N       Noise.matrices          all that is not the response, in one trial
f       ComponentFilter         its topographies, whose time courses are b
h       Filter.gammas           when, and in which bands, that component is
s, q    Rhythms.spectra, .q     the spectrum and the source variances of a process
======  ======================  ====================================================

Each model has a folder: ``_coupled`` (the paper's), ``_rhythms`` and ``_response``.
They take their arrays from ``_inputs``, ``_fitting`` runs them, and ``_results`` makes
what users get, from data and a model's fixed operator. ``_study`` pools the responses
of a group.
"""

from ._average import apply_kalman_em
from ._group import GroupInverse
from ._kalman import KalmanEMInverse
from ._record import read_group_inverse, read_kalman_em
from ._stream import KalmanStream

__all__ = [
    "GroupInverse",
    "KalmanEMInverse",
    "KalmanStream",
    "apply_kalman_em",
    "read_group_inverse",
    "read_kalman_em",
]
