"""The static model of Parkhurst et al. (2017)."""
