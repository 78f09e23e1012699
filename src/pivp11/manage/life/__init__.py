"""A token's secrets, and its life from setting up to reset."""
