"""Files as people save them: books, quotes and models."""
