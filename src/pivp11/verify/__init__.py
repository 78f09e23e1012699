"""Is this card genuine, intact and still valid?"""
