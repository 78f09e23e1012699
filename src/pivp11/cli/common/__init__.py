"""What commands share: choosing the card, secrets, consent and output."""
