"""The numerical studies of Bäuerle, Gilitschenski and Hanebeck (arXiv:1411.0849), section 5."""
