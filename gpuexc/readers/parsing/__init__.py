"""Text, numbers and HDF5, whichever program wrote them."""
