"""Users' files, in and out: tables, logger exports, grids and results."""
