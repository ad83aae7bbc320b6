"""What probit and copula share after reading their data: searches, the chain rule, and storage."""
