"""What a solve returns, and its forms for people and for other programs."""
