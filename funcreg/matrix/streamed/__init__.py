"""Images that are read a block of rows at a time: from a large array, from disk, or on the workers of a cluster."""

from funcreg.matrix.streamed.keeper import Keeper
from funcreg.matrix.streamed.matrix import StreamedMatrix, as_large, held, is_large
from funcreg.matrix.streamed.shards import Strip
from funcreg.matrix.streamed.sources import RowSource, is_lazy, source_of

__all__ = ["Keeper", "RowSource", "StreamedMatrix", "Strip", "as_large", "held", "is_large", "is_lazy", "source_of"]
