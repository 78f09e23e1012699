"""CMS envelopes: parsing, key transport and content ciphers."""
