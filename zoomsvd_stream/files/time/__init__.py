"""Times in files: their spellings (`stamps`), their zones (`zones`), and following a time rule (`moments`)."""
