# A receptor that a ligand activates, seen through a blot of unknown gain and background. The data are simulated, with
# k_on = 0.3, k_off = 0.15, gain = 40, background = 3, and noise of 0.3 plus 4%.
#
#     steinray run examples/petab/problem.yaml
format_version: 2.0.0
model_files:
  receptor:
    language: sbml
    location: model.xml
parameter_files: [parameters.tsv]
condition_files: [conditions.tsv]
experiment_files: [experiments.tsv]
observable_files: [observables.tsv]
measurement_files: [measurements.tsv]
