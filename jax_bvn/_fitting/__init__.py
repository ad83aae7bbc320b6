"""What `probit` and `copula` share: reading columns, maximising, warning and storing results."""
