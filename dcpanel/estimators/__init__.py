"""One file per estimator. `table.py` names them."""
