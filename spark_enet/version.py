__version__ = "0.3.0"  # for people and for pip; executors and stored sums go by the digest in snapshot.py
