"""Fitting the module into a desktop: registering it with programs, and diagnosis."""
