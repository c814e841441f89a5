"""The TraCI loop: steering cars by a planner, or by SUMO's own routers."""
