"""The Estimator, the Fit, the pipeline that leads from one to the other, and saved fits."""
