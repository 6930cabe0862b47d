"""Analyse the Wilms tumour cohort, print the results, and save them as wilms.nc."""

import icformula as icf

wilms = icf.datasets.load_wilms()
design = icf.CaseCohort(q_s=668 / 4028, subcohort="subcohort")
formula = "Surv_ic(L, R) ~ histology + stage + age | aux(histology=local_histology)"
fit = icf.Model(formula, wilms, design).fit(draws=500, seed=1)
print(fit)

fit.to_netcdf("wilms.nc")
print("\nSaved as wilms.nc. Open it with icformula.open_fit('wilms.nc').")
