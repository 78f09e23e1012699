"""What a virtual card answers: PIV, the CAC, and what tokens add."""
