"""What a planner is given and gives back, and the loop that drives it through a world."""
