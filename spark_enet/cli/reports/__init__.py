"""What a run says of itself: the HTML page, the run record, and the figures of `predict`."""
