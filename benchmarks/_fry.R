# limma's p-values for sets. A folder has sets.csv, and for each data set <n>.samples.csv (whose
# columns "step" and "planted" are the tested terms) and <n>.values (doubles, by sample).
suppressMessages(library(limma))
folder <- commandArgs(TRUE)[1]
members <- read.csv(file.path(folder, "sets.csv"))
sets <- split(members$position, factor(members$pathway, unique(members$pathway)))
set.seed(1)

for (file in list.files(folder, "samples.csv$", full.names = TRUE)) {
  samples <- read.csv(file, colClasses = c(subject = "factor", time = "factor"))
  stem <- sub("samples.csv$", "", file)
  y <- matrix(readBin(paste0(stem, "values"), "double", 1e8), ncol = nrow(samples))
  held <- model.matrix(~ interaction(subject, group, drop = TRUE) + time, samples)
  p <- lapply(c(step = "step", planted = "planted"), function(term) {
    answer <- fry(y, sets, cbind(held, samples[[term]]), sort = "none")
    data.frame(directional = answer$PValue, mixed = answer$PValue.Mixed)
  })
  write.csv(do.call(cbind, p), paste0(stem, "p.csv"), row.names = FALSE)
}
