"""Where rounding error ends and a real difference begins."""

# A cut whose u'Pu is below this share of its rows' weight repeats a column of X.
ALIASED = 1e-10
# Changes this close are equal, and the earlier cut wins whatever the rounding.
TIE = 1e-9
# A gain below this is rounding error in a leaf that is already pure.
NO_GAIN = 1e-10
