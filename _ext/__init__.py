"""The compiled core: message decoding and the numerical kernels."""
