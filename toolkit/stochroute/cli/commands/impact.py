def impact() -> None:
    """X."""
