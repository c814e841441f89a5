"""Closed-loop validation: planners against SUMO's own routers."""
