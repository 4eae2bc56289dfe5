"""Hold money at the decision, and bill it when a notice says that the ad was shown or clicked."""
