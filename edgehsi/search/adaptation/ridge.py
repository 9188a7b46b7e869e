"""Ridge regression that chooses its own penalty."""

import numpy as np

from edgehsi.core.arrays import Floats

_PENALTIES = np.logspace(-10, 0, 21)  # times the largest squared singular value


def ridge(inputs: Floats, outputs: Floats) -> Floats:
    """Return the (outputs, inputs) weights, without an intercept, whose penalty is best when each row is left out."""
    from sklearn.linear_model import RidgeCV

    size = float(np.linalg.norm(inputs, 2)) ** 2
    if len(inputs) < 2 or not size:
        return np.zeros((outputs.shape[1], inputs.shape[1]))
    fitted = RidgeCV(_PENALTIES * size, fit_intercept=False, gcv_mode="svd").fit(inputs, outputs)
    return np.asarray(fitted.coef_).reshape(outputs.shape[1], -1)
