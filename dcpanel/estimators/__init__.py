"""One file for each estimator. `registry.py` names them."""
