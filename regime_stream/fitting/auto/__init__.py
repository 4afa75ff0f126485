"""`--auto`: the stepwise model that the data support best."""
