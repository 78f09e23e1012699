"""The report of a self-test: how a card answers, with nothing that tells whose it is."""
