"""The default method: attempts at a search, and a final fit of the best."""
