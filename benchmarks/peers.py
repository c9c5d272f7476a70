"""Other people's tools, called as their users would call them."""

import warnings

import numpy as np


def spacenet(penalty, images, y, mask, new_images):
    """nilearn's SpaceNet at its defaults: its map over the mask, and its predictions of new images."""
    from nibabel import Nifti1Image
    from nilearn.decoding import SpaceNetRegressor

    def nifti(values):
        return Nifti1Image(values, np.diag([4.0, 4, 4, 1]))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SpaceNetRegressor(penalty=penalty, mask=nifti(mask.astype(np.uint8)), verbose=0)
        model.fit(nifti(np.moveaxis(images, 0, -1)), y)
        return model.coef_.ravel(), model.predict(nifti(np.moveaxis(new_images, 0, -1)))
