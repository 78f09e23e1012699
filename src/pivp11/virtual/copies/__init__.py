"""A virtual card that answers as the one in a self-test's report did."""
