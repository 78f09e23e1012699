"""One run of `decrypt`: its plan, workers, journal, output and report."""
