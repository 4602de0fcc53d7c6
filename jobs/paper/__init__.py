"""The parts of jobs/reproduce.py and jobs/accuracy.py."""
