"""Private: the scikit-learn surface. Import the estimators from `ncca_scale`."""
