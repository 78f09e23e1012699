"""Talking to a card: TLV, APDUs and the PC/SC reader."""
