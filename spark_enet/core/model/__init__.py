"""What is minimised: the loss, the penalty, and the standardized coordinates of every solver."""
