"""The four papers' simulation studies. Run one with `python -m replications.NAME`."""
