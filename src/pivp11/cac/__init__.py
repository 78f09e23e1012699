"""The Common Access Card, over the GSC-IS 2.1 card edge."""
