"""Who drives where: trips by time of day, and their routes."""
