"""Files: limits on reading, whole-or-nothing writes, the model file, safe XML and tables."""
