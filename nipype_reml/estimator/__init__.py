"""`FirstLevelModel`, which has the interface of nilearn's class of that name."""
