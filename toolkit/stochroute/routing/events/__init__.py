"""From the closures and events that a user gives to those of a question."""
