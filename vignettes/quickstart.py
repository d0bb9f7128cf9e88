# %% [markdown]
# # A first fit
#
# In this simulated cohort, treatment `A` starts and stops over three periods. It is given more often when the
# marker `L` is low, and it raises `L`, so neither ignoring `L` nor adjusting for it gives the effect.
# What would the mean of `Y` be under the rule "treat when `L <= theta`"?

# %%
import causalregimes as cr

sim = cr.datasets.start_stop()
res = cr.fit(
    "Y ~ theta + theta:V | treat: A ~ L + A_lag",
    sim.data,
    id="id",
    time="t",
    regimes="L <= theta",
    grid={"theta": [-0.5, 0, 0.5, 1]},
)
print(res.summary())

# %% [markdown]
# The data are simulated, so the true coefficients are known.

# %%
print("True values:", sim.true_params.round(2).to_dict())
