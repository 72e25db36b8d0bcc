"""A PyMC model seen as whitened residuals and their Jacobian."""
