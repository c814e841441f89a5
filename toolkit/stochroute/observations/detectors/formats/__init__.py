"""The layouts of detector files, from plain tables to agencies' exports."""
