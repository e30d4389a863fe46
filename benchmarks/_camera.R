# camera on each subject's mean change. Arguments: a folder with changes.csv and sets.csv.
suppressMessages(library(limma))
folder <- commandArgs(TRUE)[1]
changes <- read.csv(file.path(folder, "changes.csv"))
sets <- read.csv(file.path(folder, "sets.csv"))
index <- split(sets$feature + 1, sets$set)
rows <- lapply(split(changes, changes$study), function(study) {
  y <- t(as.matrix(study[, -(1:2)]))
  design <- cbind(1, study$group)
  p <- function(rho) camera(y, index, design, inter.gene.cor = rho, sort = FALSE)$PValue
  data.frame(estimated = p(NA), preset = p(0.01))
})
write.csv(do.call(rbind, rows), file.path(folder, "p.csv"), row.names = FALSE)
