# A simulated study. README.md in this folder says what was planted in it.
title: Plasma over ten days of a drug or a placebo
simulated: true

data: measurements.csv
samples: samples.csv
features: features.csv
columns: {sample: sample, subject: subject, time: day, group: group, other: [run_order]}
control: placebo
qc: {type: QC}
omics: {data: proteins.csv}
pathways: {source: pathways.csv}

seed: 1
quality: {}
changes: {}
normalize: {fixed: [internal_standard], random: [batch]}
icarh: {}
dppca: {components: 2}
pls: {model: 3, response_times: [2, 4, 6, 8, 10]}
