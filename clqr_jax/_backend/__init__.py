"""Array kernels, control flow and devices. Nothing here knows of LQR."""
