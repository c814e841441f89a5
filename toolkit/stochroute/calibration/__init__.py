"""From measurements to a `Model`: shared regressions, and a folder for each source."""
