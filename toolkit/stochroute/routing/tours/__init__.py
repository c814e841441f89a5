"""Tours: reading stops, ordering them, and timing the result."""
