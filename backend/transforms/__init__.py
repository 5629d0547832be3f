"""The wavelet, the transform across bands, and the filling of invalid samples."""
