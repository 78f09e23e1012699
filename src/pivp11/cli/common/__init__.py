"""What commands share: choosing the card, secrets, consent and output."""

TELL = "pivp11.tell"  # in the context: what puts a failure into words, once a change has begun
