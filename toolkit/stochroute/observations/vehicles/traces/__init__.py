"""GPS logs of any accepted form, cleaned and split into trips."""
