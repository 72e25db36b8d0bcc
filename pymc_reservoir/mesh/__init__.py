"""From a medium with wells to a network. The grid holds the unknowns, and the mesh solves."""
