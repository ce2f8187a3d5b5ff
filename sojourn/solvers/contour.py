"""The exponential as a contour integral, which turns it into a few shifted linear solves.

    exp(A) v = 1/(2πi) ∮ exp(z) (z − A)⁻¹ v dz ≈ Re Σ WEIGHTS[k] (POLES[k] − A)⁻¹ v

The contour is the parabola z(s) = 6.5 + 30i·s − 33.3·s², cut at |s| = 1 and sampled at midpoints.
For a real matrix the lower half mirrors the upper, so 16 solves suffice. The three constants
minimise, by numerical search, the largest error over the region Re z ≤ −(Im z)² / (2·MAX_PECLET).
That is where a diffusion with drift² · time / variance ≤ MAX_PECLET has its numerical range.
Outside it the rule fails without warning, so callers split the time until each step is inside.
"""

import numpy as np

MAX_PECLET = 2.0
#: Bound on the error of one step, rounding included, relative to the size of the vector.
STEP_ERROR = 1e-13

_s = (np.arange(16) + 0.5) / 16
POLES = 6.5 + 30j * _s - 33.3 * _s**2
WEIGHTS = np.exp(POLES) * (30j - 66.6 * _s) / (16j * np.pi)
# Exact at z = 0, so that the error in total probability does not build up over many steps.
WEIGHTS /= (WEIGHTS / POLES).sum().real
