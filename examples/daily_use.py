"""Fit once and save. Then, each day: load the policy, give it today's observation, and act."""

from house_sale import HouseSale

import stopenv

stopenv.solve(HouseSale, effort="low").agent.save("house.policy")

policy = stopenv.load("house.policy")
week, market, offer = 6, 304.0, 331.0
observation = [week, offer - 0.5 * week, market, offer]  # date, reward of stopping now, state
action, _ = policy.predict(observation)
print("stop" if action else "continue", f"by a margin of {policy.margin(observation):.2f}")
