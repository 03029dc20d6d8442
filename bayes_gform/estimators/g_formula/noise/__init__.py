"""Intervals from few paths a draw: a control variate, borrowing across draws, and taking out the noise that is left.

Draw s has the coefficients b_s and the people's weights w_s. The coefficients' posterior mean b is the centre, and w
are the people's own weights. With g a link (``scales``), the draw's estimate R(b_s, w_s) is taken from

    g(R(b_s, w_s)) = g(R(b, w_s)) + [g(R(b_s, w)) - g(R(b, w))].

The first term needs one run, with many paths, whatever the weights (``anchor``). The bracket is a difference between
two runs with the same random numbers, so a few paths of a sample of the people serve (``differences``, ``sampling``).
Two halves of that sample measure its Monte Carlo noise, which is then shrunk out (``removal``). A pilot sets the
numbers of paths (``sizes``, ``effort``), and ``control_variate`` puts the steps together.

Simulation is plain where the control variate would not serve:

- with under 400 draws, since the noise's variance would not be known well enough;
- in a group that is worth under 100 people or clusters, or under 500 if 12 plain draws disagree. The weights are taken
  to act alike under all draws, which leaves out some 2 / n of the variance;
- for a quantile with a lump near it, which is no smooth function of the coefficients;
- where some samples have nobody in whom an estimate is defined, or the draws' sums would take over 2 GB.

``mcse`` measures what another seed would change. It leaves out most of how the weights act otherwise under each draw
and imputed set, which matters where two regimes part in few people.
"""
