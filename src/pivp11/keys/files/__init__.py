"""Files of keys and certificates, as people are given them."""
