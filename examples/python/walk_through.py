"""A short walk through the Python interface, on a simulated market."""

import caremarket as cm
from caremarket.testing import simulate_market

data = simulate_market(patients=20000, facilities=12)
market = cm.Market(patients=data.patients, facilities=data.facilities, areas=data.areas)

plain = cm.fit("logit", market, utility="distance + distance:age + quality + wait", name="plain")
cells = cm.fit("cells", market, layers=[["area", "age"], ["area"]])
deaths = cm.fit("probit", market, outcome="died ~ age")
print(plain.summary(), f"The truth: {data.truth}", sep="\n")

print("\nOne patient's chances, and their risk at each hospital")
patient = cm.Patient(area="00007", age=2)
print(plain.predict(patient).join(deaths.predict(patient)).round(3))

print("\nClosing H01")
print(cm.simulate(market, [cm.Close("H01")], using=[plain, cells, deaths], draws=50).summary())

print("\nThe two Demands on held-out patients")
print(cm.compare([plain, cells], folds=3).tidy("validation").round(4))
