"""Map matching: the links that a GPS trace drove, and when."""
