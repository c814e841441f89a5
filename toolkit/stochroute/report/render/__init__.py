"""Drawing a report, as a Matplotlib figure or as an HTML page."""
