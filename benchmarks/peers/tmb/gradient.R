# Times one value and gradient of a template whose parameters are the vector `theta`, at the job's `median`.
# Usage: Rscript gradient.R TEMPLATE.cpp JOB.json BUILD_FOLDER. The result replaces the job.
suppressMessages(library(TMB))
arguments <- normalizePath(commandArgs(trailingOnly = TRUE))
name <- sub(".cpp$", "", basename(arguments[1]))
setwd(arguments[3])
if (!file.exists(paste0(name, .Platform$dynlib.ext))) {
  invisible(file.copy(arguments[1], ".", overwrite = TRUE))
  invisible(compile(paste0(name, ".cpp"), flags = "-O3 -march=native", framework = "TMBad", safebounds = FALSE))
}
invisible(dyn.load(dynlib(name)))
job <- jsonlite::fromJSON(arguments[2])
objective <- MakeADFun(job, list(theta = job$median), DLL = name, silent = TRUE)

# The gradient's forward pass works out the value too, so the gradient alone is timed.
# TMB skips that pass for parameters that have not changed, so each call moves them a little.
seconds_per_call <- function(calls = 50) {
  began <- sum(proc.time()[1:2])
  for (call in seq_len(calls)) objective$gr(job$median + 1e-9 * call)
  (sum(proc.time()[1:2]) - began) / calls
}
result <- list(
  cpu_seconds = median(replicate(7, seconds_per_call())),
  logpost = objective$fn(job$median), gradient_norm = sqrt(sum(objective$gr(job$median)^2))
)
jsonlite::write_json(result, arguments[2], auto_unbox = TRUE, digits = NA)
