"""The traffic state from what SUMO's vehicles or loops show."""
