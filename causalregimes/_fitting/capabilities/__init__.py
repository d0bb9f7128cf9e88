"""What can be fitted: the methods, the combinations that are refused, and the check of an analysis against both."""
