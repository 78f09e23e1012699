"""What tokens add to the standard, and how their kinds differ."""
