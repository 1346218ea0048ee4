"""Code that speaks the language of another library or of a public file layout."""
