"""What the user describes: media, wells, boundaries and where readings were taken."""
