"""An analysis run many times: bootstrap, imputations and sensitivity grids."""
