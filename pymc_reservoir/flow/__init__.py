"""Single-phase flow simulators and their adjoints, on NumPy arrays."""
