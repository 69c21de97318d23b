"""The paper's model: one process whose transition matrix joins neighbours.

==============  ==================================================================
``transition``  A, as a weighted sum of kernels of cortical distance
``parameters``  those weights, B, Q, R and the first state, learned or held
``smoother``    the E step, and the Kalman filter for a stream
``reduction``   the subspace that the sensors see, in which they run
``em``          the M steps, from a cheap start
``background``  the smoothed currents at every source, and their variance
==============  ==================================================================
"""
