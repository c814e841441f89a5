"""The traffic state from detector readings."""
