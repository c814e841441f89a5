"""Reading the files that a simulation has written."""
