"""The options and printing that commands share."""
