"""What a path means, on any filesystem. Nothing is deleted except in this package."""
