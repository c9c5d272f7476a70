"""Linear structure on an image: wavelets, splines and neighbours. Arrays in, arrays out."""
