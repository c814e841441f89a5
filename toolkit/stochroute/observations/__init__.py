"""From files to tidy measurements on links. No model is fitted here."""
