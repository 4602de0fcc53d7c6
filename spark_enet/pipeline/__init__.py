"""The method, written once against any source of rows. Start reading at two_step.py."""
