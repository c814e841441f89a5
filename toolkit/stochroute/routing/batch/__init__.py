"""Planning a table of trips."""
