"""Ways to compute K(z, h): the density of "the return over h is z and the chain ends in j", started in i."""
