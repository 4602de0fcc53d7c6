"""The steps of a DataFrame's plan that tasks can compute by themselves, just as Spark would. Start at tree.py."""
