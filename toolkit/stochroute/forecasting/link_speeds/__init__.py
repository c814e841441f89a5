"""Every link's speed at one time, for other tools."""
