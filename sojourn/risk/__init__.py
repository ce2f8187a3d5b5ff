"""The risk of a book: Greeks and their totals, the ladder, risk by quote, and what is near."""
