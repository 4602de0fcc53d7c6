"""The least-squares loss as a quadratic form: dense, by QR, or sparse. `forms.py` chooses."""
