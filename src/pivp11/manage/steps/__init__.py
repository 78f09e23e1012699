"""The five steps of every change to a card: choose, plan, consent, write and tell."""
