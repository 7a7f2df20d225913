"""How near zero 1 − h, or the share of the RSS that a deletion leaves, may come for each use."""

# A closed form has lost four digits here, so a value that users see is worked out from the data.
FRAGILE = 1e-4
# It has lost six, which still serves to rank rows. Nearer zero, only a refit can judge a step.
FRAGILE_IN_SEARCH = 1e-6
# With absorbed effects each row's refit is a whole fit, so its score may lose more digits first.
FRAGILE_WITH_EFFECTS = 1e-7
# Rounding can leave this much where it is zero: the deletion is taken to lower the rank.
NO_GAP = 1e-9
