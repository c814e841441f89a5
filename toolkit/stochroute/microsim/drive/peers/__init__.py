"""The routers that our planners are judged against, each set up to do its best."""
