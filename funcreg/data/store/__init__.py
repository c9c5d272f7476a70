"""``store=``: each image's rows in a Zarr array, which is filled once and read from then on."""

from funcreg.data.store.importing import as_store, stored

__all__ = ["as_store", "stored"]
