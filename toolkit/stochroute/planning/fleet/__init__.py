"""Many guided cars at once: the load that they will add, and which of them to replan."""
