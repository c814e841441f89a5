"""The paper's seven planners, and finding one by name."""
