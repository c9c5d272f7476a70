"""What is new in a vector, given some orthonormal directions."""

import numpy as np


def orthogonal_part(vector: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """A vector, or each of some columns, less its projection on the rows of ``frame``, in their precision."""
    for _ in range(2):  # the second pass removes the rounding of the first
        vector = vector - frame.T @ (frame @ vector.astype(frame.dtype, copy=False))
    return vector
