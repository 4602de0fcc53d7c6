"""Any family but least squares: fitted from a sketch with its correction, or by scans."""
