"""Gets and renews a certificate by ACME (RFC 8555). Only the first process runs this."""
