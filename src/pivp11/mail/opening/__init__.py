"""Opening one message, with the keys of a card or a file."""
