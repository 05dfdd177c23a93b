"""What results and checkpoints of earlier releases need. Nothing outside this folder knows how they differ.

A *revision* counts the changes to the models' default priors and forms.

=========  ==============  =======================  ==================================================================
Revision   Result format   Checkpoint format        What the next revision changed
=========  ==============  =======================  ==================================================================
1          1               1 and 2                  Narrower priors for most models; SmoothTrend's shocks could last.
2          2               3                        The trend models' volatility and long-run slope depend on age.
3          3               3
=========  ==============  =======================  ==================================================================

Format 2 of results added ``log_prior``, a user's priors and predictive checks. Format 3 records the revision, and
its forecasts are drawn in antithetic pairs from a stream of the fit's own.
"""
