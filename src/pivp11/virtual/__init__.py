"""Software cards, for demonstrations and tests. Their files protect nothing."""
