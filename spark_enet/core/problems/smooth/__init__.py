"""A smooth loss that is not quadratic, such as Huber's: from a sketch with its correction, or by scans."""
